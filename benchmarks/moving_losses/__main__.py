from benchmarks.moving_losses.run import main

if __name__ == "__main__":
    main()
