//! The `hashkv` command.

fn main() -> std::process::ExitCode {
    hashkv::cli::run(std::env::args_os()).into()
}
