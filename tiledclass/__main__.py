from tiledclass.cli import main

main()
