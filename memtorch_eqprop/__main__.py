from memtorch_eqprop.cli.main import main

main()
