//! Keeps the request thread awake while small requests follow hard on one another.
//!
//! Waking a thread costs more than answering such a request. fuser reads the device again whenever it finds nothing, so
//! making the device non-blocking is all that it takes to poll.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// A longer pause between an answer and the next request is not worth spinning through.
const SHORT_PAUSE: Duration = Duration::from_micros(250);
/// So many short pauses in a row start the polling.
const STREAK: u32 = 6;
/// How often the watcher looks whether requests have stopped.
const WATCH_INTERVAL: Duration = Duration::from_millis(2);

pub struct Poller(Arc<Shared>);

struct Shared {
    device: OwnedFd,
    /// On one core, polling would only keep the caller from running.
    allowed: bool,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// `None` while a request is being answered.
    answered_at: Option<Instant>,
    streak: u32,
    polling: bool,
    closed: bool,
}

/// Marks the time that the request thread spends on one request.
pub struct Answering<'a>(&'a Shared);

impl Poller {
    /// `device` is a duplicate of the session's descriptor.
    pub fn start(device: OwnedFd) -> io::Result<Self> {
        let allowed = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let shared = Arc::new(Shared { device, allowed, state: Mutex::default(), changed: Condvar::new() });
        let watcher = Arc::clone(&shared);
        thread::Builder::new().name("fuse-poller".to_owned()).spawn(move || watcher.watch())?;
        Ok(Self(shared))
    }

    pub fn answering(&self) -> Answering<'_> {
        let mut state = self.0.state.lock();
        let short = state.answered_at.take().is_some_and(|at| at.elapsed() < SHORT_PAUSE);
        let streak = if short { state.streak.saturating_add(1) } else { 0 };
        self.0.set_streak(&mut state, streak);
        Answering(&self.0)
    }

    /// Stops polling, because the request in hand gives other threads work for which they need the core.
    pub fn give_way(&self) {
        self.0.set_streak(&mut self.0.state.lock(), 0);
    }
}

impl Shared {
    fn set_streak(&self, state: &mut State, streak: u32) {
        state.streak = streak;
        let polling = self.allowed && streak >= STREAK;
        if polling != state.polling && rustix::io::ioctl_fionbio(&self.device, polling).is_ok() {
            state.polling = polling;
            self.changed.notify_one();
        }
    }

    /// Ends the polling when no request comes, which the request thread cannot: it is inside fuser's loop.
    fn watch(&self) {
        let mut state = self.state.lock();
        while !state.closed {
            if state.polling {
                self.changed.wait_for(&mut state, WATCH_INTERVAL);
            } else {
                self.changed.wait(&mut state);
            }
            if state.answered_at.is_some_and(|at| at.elapsed() >= SHORT_PAUSE) {
                self.set_streak(&mut state, 0);
            }
        }
    }
}

impl Drop for Answering<'_> {
    fn drop(&mut self) {
        self.0.state.lock().answered_at = Some(Instant::now());
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.changed.notify_one();
    }
}
