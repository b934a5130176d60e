//! The demo's temporary folder and its daemon, and how both go away whatever happens.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use crate::cli::progress::Interrupt;
use crate::fuse::mounts;
use crate::text::{inert_path, shell_quote};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long the daemon may take to mount, or to end.
const DAEMON_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
#[error("cannot clean up: {cause}\n  Run: lrcfs unmount {root}/mnt; rm -rf {root}", root = shell_quote(.root))]
pub struct LeftBehind {
    root: PathBuf,
    cause: io::Error,
}

pub struct Scratch {
    root: PathBuf,
    disks: Vec<PathBuf>,
    daemon: Option<Child>,
}

/// The space left where the scratch folder will be.
pub fn free_bytes() -> anyhow::Result<u64> {
    let space = rustix::fs::statvfs(env::temp_dir()).map_err(|cause| unusable(&cause.into()))?;
    Ok(space.f_bavail.saturating_mul(space.f_frsize))
}

fn unusable(cause: &io::Error) -> anyhow::Error {
    anyhow::anyhow!("cannot work in {}: {cause}\n  Set TMPDIR to a folder of yours.", inert_path(&env::temp_dir()))
}

/// Deletes a disk in which the daemon may still be creating files.
pub fn delete_disk(disk: &Path) -> anyhow::Result<()> {
    loop {
        match fs::remove_dir_all(disk) {
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {}
            result => return result.with_context(|| format!("cannot delete {}", inert_path(disk))),
        }
    }
}

impl Scratch {
    pub fn create() -> anyhow::Result<Self> {
        let root = fs::canonicalize(env::temp_dir()).map_err(|cause| unusable(&cause))?;
        let root = root.join(format!("lrcfs-demo-{:08x}", fastrand::u32(..)));
        DirBuilder::new().mode(0o700).create(&root).map_err(|cause| unusable(&cause))?;
        Ok(Self { root, disks: Vec::new(), daemon: None })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn pool_file(&self) -> PathBuf {
        self.root.join("pool.toml")
    }

    pub fn mount_point(&self) -> PathBuf {
        self.root.join("mnt")
    }

    pub fn make_disks(&mut self, count: usize) -> anyhow::Result<Vec<PathBuf>> {
        self.disks = (0..count).map(|index| self.root.join(format!("disk{index}"))).collect();
        self.disks
            .iter()
            .chain([&self.mount_point()])
            .try_for_each(fs::create_dir)
            .map_err(|cause| unusable(&cause))?;
        Ok(self.disks.clone())
    }

    /// Our own path for the disk that a status calls `shown`. The demo deletes nothing else.
    pub fn disk_named(&self, shown: &str) -> Option<PathBuf> {
        self.disks.iter().find(|disk| inert_path(disk) == shown).cloned()
    }

    fn is_mounted(&self) -> bool {
        mounts::at(&self.mount_point()).is_ok_and(|mount| mount.is_some())
    }

    /// Another `lrcfs`, out of the reach of Ctrl-C, so that we decide the order in which things end.
    fn lrcfs(&self) -> io::Result<Command> {
        let log = File::create(self.root.join("log"))?;
        let mut command = Command::new(env::current_exe()?);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).process_group(0).env_remove("NOTIFY_SOCKET");
        Ok(command)
    }

    /// The daemon's last error, or else all that it logged.
    fn complaint(&self) -> String {
        let log = fs::read_to_string(self.root.join("log")).unwrap_or_default();
        log.rsplit("error: ").next().unwrap_or_default().trim_end().to_owned()
    }

    pub fn mount(&mut self, interrupt: &Interrupt) -> anyhow::Result<()> {
        let mut command = self.lrcfs()?;
        command.arg("mount").arg(self.pool_file()).arg(self.mount_point()).arg("--foreground");
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
        self.daemon = Some(command.spawn().context("cannot start the daemon")?);
        let started = Instant::now();
        while !self.is_mounted() {
            if self.daemon.as_mut().is_some_and(|daemon| !matches!(daemon.try_wait(), Ok(None))) {
                self.daemon = None;
                bail!("{}", self.complaint());
            }
            ensure!(!interrupt.has_come() && started.elapsed() < DAEMON_WAIT, "the pool did not mount");
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    pub fn remount(&mut self, interrupt: &Interrupt) -> anyhow::Result<()> {
        ensure!(self.stop_daemon()?, "the pool did not unmount cleanly: {}", self.complaint());
        self.mount(interrupt)
    }

    /// SIGTERM makes the daemon unmount and commit. Returns whether all that went well.
    fn stop_daemon(&mut self) -> io::Result<bool> {
        let Some(mut daemon) = self.daemon.take() else { return Ok(true) };
        kill_process(Pid::from_child(&daemon), Signal::TERM)?;
        let started = Instant::now();
        while daemon.try_wait()?.is_none() && started.elapsed() < DAEMON_WAIT {
            thread::sleep(POLL_INTERVAL);
        }
        daemon.kill()?;
        Ok(daemon.wait()?.success())
    }

    pub fn remove(mut self) -> anyhow::Result<()> {
        self.clear().map_err(|cause| LeftBehind { root: self.root.clone(), cause }.into())
    }

    fn clear(&mut self) -> io::Result<()> {
        self.stop_daemon()?;
        if self.is_mounted() {
            self.lrcfs()?.arg("unmount").arg("--lazy").arg(self.mount_point()).status()?;
        }
        if self.is_mounted() {
            return Err(io::Error::other("the pool is still mounted"));
        }
        fs::remove_dir_all(&self.root)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if thread::panicking() {
            _ = self.clear();
        }
    }
}
