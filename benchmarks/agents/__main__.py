from benchmarks.agents import main

if __name__ == "__main__":
    main()
