fn main() -> std::process::ExitCode {
    twillfs::run()
}
