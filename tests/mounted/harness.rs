//! Throw-away pools, driven through the command line. Whatever a test leaves mounted or running is cleared.

use std::fs::{self, File, Permissions};
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use lrcfs::fuse::mounts;
use lrcfs::fuse::{self, Detach};
use rustix::process::{Pid, PidfdFlags, Signal};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_lrcfs");
/// How long anything may take. After it a daemon is killed, which frees whatever hangs on its mount.
const PATIENCE: Duration = Duration::from_secs(180);

/// The `lrcfs` command, without arguments.
pub fn lrcfs() -> Command {
    let mut command = Command::new(BINARY);
    command.stdin(Stdio::null());
    command
}

/// Runs a command that has to succeed, and returns its standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout
}

/// Runs a command that has to exit with 1, and to say `words`.
#[track_caller]
pub fn refuses(command: &mut Command, words: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && stderr.contains(words), "{command:?}: {}\n{stderr}", output.status);
}

/// Runs a bash script in `dir`. Its first failing command fails the test. Returns its standard output, trimmed.
#[track_caller]
pub fn sh(dir: &Path, script: &str) -> String {
    let mut bash = Command::new("bash");
    bash.args(["-xeuo", "pipefail", "-c", script]).current_dir(dir).env("LRCFS", BINARY).env("LC_ALL", "C");
    succeeds(bash.stdin(Stdio::null())).trim().to_owned()
}

#[track_caller]
pub fn require_root() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE / 3, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub fn is_mounted(point: &Path) -> bool {
    mounts::at(point).unwrap().is_some()
}

/// Bytes that depend on `seed` alone.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A pool in a temporary folder: `pool.toml`, `mnt`, and `disk0` onwards.
pub struct Pool {
    pub root: PathBuf,
    pub file: PathBuf,
    pub mnt: PathBuf,
    pub disks: Vec<PathBuf>,
    _folder: TempDir,
}

impl Pool {
    /// Ten disks with the default code.
    pub fn new() -> Self {
        Self::with(10, &[])
    }

    /// `disks` disks, and further arguments for `init`.
    pub fn with(disks: usize, arguments: &[&str]) -> Self {
        Self::prepared(disks, arguments, |_| ())
    }

    /// The same, after `prepare` has had its way with each disk's directory.
    pub fn prepared(disks: usize, arguments: &[&str], prepare: impl Fn(&Path)) -> Self {
        if let Err(reason) = fuse::check_device() {
            panic!("these tests mount for real, and cannot: {reason}");
        }
        let open_to_all = Permissions::from_mode(0o755);
        let folder = tempfile::Builder::new().prefix("lrcfs-test-").permissions(open_to_all).tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        let disks = (0..disks).map(|index| root.join(format!("disk{index}"))).collect();
        let pool = Self { file: root.join("pool.toml"), mnt: root.join("mnt"), disks, root, _folder: folder };
        pool.disks.iter().chain([&pool.mnt]).for_each(|dir| fs::create_dir(dir).unwrap());
        pool.disks.iter().for_each(|disk| prepare(disk));
        succeeds(pool.command("init").args(arguments).args(&pool.disks));
        pool
    }

    /// `lrcfs VERB POOL`. The verb can be two words.
    pub fn command(&self, verb: &str) -> Command {
        let mut command = lrcfs();
        command.args(verb.split(' ')).arg(&self.file);
        command
    }

    /// `lrcfs mount POOL MNT -o OPTIONS`.
    pub fn mount_command(&self, options: &str) -> Command {
        let mut command = self.command("mount");
        command.arg(&self.mnt).args(["-o", options]);
        command
    }

    /// `lrcfs unmount MNT`.
    pub fn unmount_command(&self) -> Command {
        let mut command = lrcfs();
        command.arg("unmount").arg(&self.mnt);
        command
    }

    /// Mounts with `options`, which may be empty.
    #[track_caller]
    pub fn mount(&self, options: &str) -> Mounted<'_> {
        self.mount_by(&mut self.mount_command(options))
    }

    /// Mounts by a `command` that becomes the daemon when given `--foreground`.
    #[track_caller]
    pub fn mount_by(&self, command: &mut Command) -> Mounted<'_> {
        let log = File::options().create(true).append(true).open(self.root.join("log")).unwrap();
        let daemon = command.arg("--foreground").stdout(Stdio::null()).stderr(log).spawn().unwrap();
        let process = rustix::process::pidfd_open(Pid::from_child(&daemon), PidfdFlags::empty()).unwrap();
        let (watched, finished) = mpsc::channel();
        thread::spawn(move || {
            if finished.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                _ = rustix::process::pidfd_send_signal(process, Signal::KILL);
            }
        });
        let mut mounted = Mounted { pool: self, daemon, _watched: watched };
        wait_until("the pool is mounted", || {
            assert_eq!(mounted.daemon.try_wait().unwrap(), None, "the mount failed");
            is_mounted(&self.mnt) && !fuse::is_dead(&self.mnt)
        });
        mounted
    }

    /// Moves those disks out of reach.
    pub fn lose(&self, disks: &[usize]) {
        for &index in disks {
            fs::rename(&self.disks[index], self.root.join(format!("away{index}"))).unwrap();
        }
    }

    /// What the daemons in the foreground have logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.root.join("log")).unwrap_or_default()).into_owned()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        for mount in mounts::all().unwrap_or_default().iter().rev().filter(|mount| mount.point.starts_with(&self.root))
        {
            _ = fuse::detach(&mount.point, Detach::Lazily);
        }
    }
}

/// A daemon in the foreground. It stands for the path of its mount point, and is killed when dropped.
pub struct Mounted<'a> {
    pool: &'a Pool,
    daemon: Child,
    _watched: mpsc::Sender<()>,
}

impl Mounted<'_> {
    pub fn pid(&self) -> u32 {
        self.daemon.id()
    }

    #[track_caller]
    pub fn unmount(self) {
        succeeds(&mut self.pool.unmount_command());
        assert!(self.wait().success(), "the daemon failed");
    }

    /// Signals the daemon, and waits for its end. `KILL` leaves a dead mount.
    pub fn end(self, signal: Signal) -> ExitStatus {
        rustix::process::kill_process(Pid::from_child(&self.daemon), signal).unwrap();
        self.wait()
    }

    pub fn wait(mut self) -> ExitStatus {
        self.daemon.wait().unwrap()
    }
}

impl Deref for Mounted<'_> {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.pool.mnt
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        _ = self.daemon.kill();
        _ = self.daemon.wait();
    }
}
