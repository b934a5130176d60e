//! Arguments, and what people see.

pub mod code;
pub mod plan;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "lrcfs", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Describe a code: its groups, what it survives and what its repairs read
    Code(code::Args),
    /// Compare the codes that fit a number of disks, and recommend one
    Plan(plan::Args),
}

/// Runs the command line. Wrong usage exits with 2, and a failure with 1.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Code(args) => code::run(&args),
        Command::Plan(args) => plan::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
