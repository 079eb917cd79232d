from gridkeel_service.cli import main

main()
