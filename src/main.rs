//! The `lrcfs` command.

fn main() -> std::process::ExitCode {
    lrcfs::cli::main()
}
