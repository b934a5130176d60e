//! Man pages and shell completions, generated from the arguments so that they cannot drift from them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap_complete::Shell;

use super::output::print;
use crate::text::inert_path;

#[derive(clap::Args)]
pub struct CompletionArgs {
    /// The shell
    shell: Shell,
}

pub fn completions(mut command: clap::Command, args: &CompletionArgs) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "lrcfs", &mut script);
    print(&String::from_utf8_lossy(&script))
}

#[derive(clap::Args)]
pub struct PageArgs {
    /// Where the pages go, such as /usr/local/share/man/man1. It is created if need be
    folder: PathBuf,
}

pub fn pages(command: clap::Command, args: &PageArgs) -> anyhow::Result<()> {
    // The full version names this machine's vector kernel, and the pages may be read on another.
    let mut command = command.version(env!("CARGO_PKG_VERSION")).disable_help_subcommand(true);
    command.build();
    fs::create_dir_all(&args.folder)
        .and_then(|()| write_pages(&command, &args.folder))
        .with_context(|| format!("cannot write man pages into {}", inert_path(&args.folder)))
}

fn write_pages(command: &clap::Command, folder: &Path) -> std::io::Result<()> {
    let page = clap_mangen::Man::new(command.clone()).source(concat!("lrcfs ", env!("CARGO_PKG_VERSION")));
    page.manual("lrcfs manual").generate_to(folder)?;
    command.get_subcommands().filter(|inner| !inner.is_hide_set()).try_for_each(|inner| write_pages(inner, folder))
}
