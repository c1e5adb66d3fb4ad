//! The `unstale` command.

fn main() -> std::process::ExitCode {
    unstale_cli::run(std::env::args_os().skip(1).collect()).into()
}
