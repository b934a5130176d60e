//! Keeps the request thread awake while small requests follow hard on one another, since waking it costs more than
//! answering one. It spins only while it cannot share the caller's core, which is cheaper still: see [`Tandem`].

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::device::Device;
use super::tandem::Tandem;

/// The longest that the thread spins for the next request.
const SPIN_LIMIT: Duration = Duration::from_micros(100);
/// A request this soon after an answer counts as quick. It allows for our own waking.
const QUICK: Duration = Duration::from_micros(250);
/// How many quick requests in a row start the spinning, at first and at most.
const STREAKS: (u32, u32) = (2, 256);

pub struct Poller {
    device: Arc<Device>,
    /// On one core, spinning would only keep the caller from running.
    allowed: bool,
    pace: Mutex<Pace>,
    tandem: Option<Tandem>,
}

/// Decides when to spin.
#[derive(Default)]
struct Pace {
    answered_at: Option<Instant>,
    streak: u32,
    /// Doubles with each spin in vain, as when the caller is slow or is waiting for this very core.
    streak_needed: u32,
}

impl Pace {
    fn note_request(&mut self, quick: bool) {
        self.streak = if quick { self.streak.saturating_add(1) } else { 0 };
    }

    fn should_spin(&self) -> bool {
        self.streak >= self.streak_needed.max(STREAKS.0)
    }

    fn note_spin(&mut self, caught: bool) {
        let needed = if caught { self.streak_needed.saturating_sub(1) } else { self.streak_needed * 2 };
        self.streak_needed = needed.clamp(STREAKS.0, STREAKS.1);
        self.streak = if caught { self.streak } else { 0 };
    }
}

/// A request in hand. Dropping it may spin, so that has to come after the reply.
pub struct Answering<'a>(&'a Poller);

impl Poller {
    pub fn new(device: Arc<Device>) -> Self {
        let allowed = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        Self { device, allowed, pace: Mutex::default(), tandem: allowed.then(Tandem::new).flatten() }
    }

    /// `caller` is a thread's id, or 0 for the kernel's own requests.
    pub fn answering(&self, caller: u32) -> Answering<'_> {
        let mut pace = self.pace.lock();
        let quick = pace.answered_at.take().is_some_and(|at| at.elapsed() < QUICK);
        pace.note_request(quick);
        self.tandem.iter().for_each(|tandem| tandem.note_request(caller, quick));
        Answering(self)
    }

    /// Sleeps after the request in hand, which gives other threads work for which they need the core.
    pub fn give_way(&self) {
        self.pace.lock().note_request(false);
        self.tandem.iter().for_each(Tandem::give_way);
    }

    /// Whether a request came in time.
    fn spin(&self, since: Instant) -> bool {
        while !self.device.has_request() {
            if since.elapsed() >= SPIN_LIMIT {
                return false;
            }
        }
        true
    }
}

impl Drop for Answering<'_> {
    fn drop(&mut self) {
        let (mut pace, now) = (self.0.pace.lock(), Instant::now());
        pace.answered_at = Some(now);
        if self.0.allowed && pace.should_spin() && !self.0.tandem.as_ref().is_some_and(Tandem::is_riding) {
            pace.note_spin(self.0.spin(now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 requests are followed by a spin.
    fn spins(pace: &mut Pace, quick: bool, caught: bool) -> usize {
        let mut request = || {
            pace.note_request(quick);
            pace.should_spin().then(|| pace.note_spin(caught))
        };
        (0..10_000).filter_map(|_| request()).count()
    }

    #[test]
    fn spinning_goes_on_only_while_it_catches_requests() {
        let mut pace = Pace::default();
        assert_eq!(spins(&mut pace, false, true), 0);
        assert!(spins(&mut pace, true, false) < 50);
        assert!(spins(&mut pace, true, true) > 9_700);
    }
}
