fn main() -> std::process::ExitCode {
    tessera::main()
}
