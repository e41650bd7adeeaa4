from npsa.cli import main

main()
