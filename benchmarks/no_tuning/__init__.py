"""Does an optimizer with nothing to set keep up with AdamW that is tuned for each workload?"""
