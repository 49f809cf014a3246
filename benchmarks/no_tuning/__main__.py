from benchmarks.no_tuning.run import main

if __name__ == "__main__":
    main()
