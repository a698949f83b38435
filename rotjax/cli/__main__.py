from rotjax.cli import main

main()
