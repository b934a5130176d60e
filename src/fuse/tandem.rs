//! Runs the request thread on the core of a lone caller that sends one small request after another.
//!
//! Only one of the two can run at a time, yet the kernel wakes each on another core, which takes several times as long
//! as the answer. It leaves a waking thread where it was only if that core is idle, or runs nothing but `SCHED_IDLE`.
//! So for such a *ride* the request thread pins itself to the caller's core, and takes that policy.
//!
//! Any other work there would starve it. A guard of ordinary priority ends the ride as soon as requests slow down, and
//! shares no lock with it. Leaving `SCHED_IDLE` takes `CAP_SYS_NICE`, so without that there are no rides.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::Pid;

use super::scheduler::{self, Usual, Whereabouts};

/// How often the guard looks. Another caller waits for two of these at worst.
const TICK: Duration = Duration::from_millis(3);
const LEAST_REQUESTS_PER_TICK: u32 = 6;
/// How often we look whether the caller has moved to another core.
const LOOK_EVERY_REQUESTS: u32 = 16;
/// How many quick requests from one caller start a ride, at first and at most.
const STREAKS: (u32, u32) = (16, 32 << 10);
/// What any other request takes off the streak.
const SETBACK: u32 = 8;
/// A ride that stalled after fewer requests may have cost more than it saved.
const WORTHWHILE_REQUESTS: u32 = 256;

/// Only the guard goes back to this phase, so its last word on one ride cannot fall into the next.
const APART: u8 = 0;
/// The request thread is changing its core and its policy.
const MOUNTING: u8 = 1;
const RIDING: u8 = 2;
const ENDING: u8 = 3;
const CLOSED: u8 = 4;

/// For the request thread only.
pub struct Tandem {
    shared: Arc<Shared>,
    guard: (Thread, Pid),
    own: Mutex<(Pace, Option<Ride>)>,
}

#[derive(Default)]
struct Shared {
    phase: AtomicU8,
    /// In this ride.
    requests: AtomicU32,
    /// Written only while apart, and read by the guard only while not.
    usual: Mutex<Option<Usual>>,
}

struct Ride {
    caller: u32,
    whereabouts: Whereabouts,
    core: usize,
    usual: Usual,
}

/// Decides when to ride.
#[derive(Default)]
struct Pace {
    caller: u32,
    streak: u32,
    /// Doubles with each short ride, as on a machine without an idle core.
    streak_needed: u32,
}

impl Pace {
    /// Returns whether it is time for a ride.
    fn note_request(&mut self, caller: u32, quick: bool) -> bool {
        let goes_on = quick && caller == self.caller;
        self.streak = if goes_on { self.streak.saturating_add(1) } else { self.streak.saturating_sub(SETBACK) };
        self.caller = caller;
        goes_on && self.streak >= self.streak_needed.max(STREAKS.0)
    }

    fn note_ride(&mut self, worthwhile: bool) {
        let needed = if worthwhile { self.streak_needed / 8 } else { self.streak_needed * 2 };
        (self.streak, self.streak_needed) = (0, needed.clamp(STREAKS.0, STREAKS.1));
    }
}

impl Tandem {
    /// None where a ride could not be ended.
    pub fn new() -> Option<Self> {
        scheduler::can_leave_idle().then_some(())?;
        let (shared, (started, id)) = (Arc::<Shared>::default(), crossbeam_channel::bounded(1));
        let watched = Arc::clone(&shared);
        let guard = thread::Builder::new().name("fuse-guard".to_owned()).spawn(move || {
            _ = started.send(rustix::thread::gettid());
            watched.guard();
        });
        Some(Self { shared, guard: (guard.ok()?.thread().clone(), id.recv().ok()?), own: Mutex::default() })
    }

    /// `caller` is a thread's id, or 0 for the kernel's own requests. `quick` is whether it followed hard on the last.
    pub fn note_request(&self, caller: u32, quick: bool) {
        let (pace, ride) = &mut *self.own.lock();
        match (ride.as_mut(), self.shared.phase.load(SeqCst)) {
            _ if caller == 0 => {}
            (Some(ride), RIDING) if ride.caller == caller => self.follow(ride),
            (Some(_), _) => self.end(pace, ride),
            (None, phase) => {
                if pace.note_request(caller, quick) && phase == APART {
                    *ride = self.start(caller);
                    if ride.is_none() {
                        pace.note_ride(false);
                    }
                }
            }
        }
    }

    pub fn is_riding(&self) -> bool {
        self.shared.phase.load(SeqCst) == RIDING
    }

    /// Ends any ride. That must come before starting a thread, which would inherit the core and the policy.
    pub fn give_way(&self) {
        let (pace, ride) = &mut *self.own.lock();
        pace.streak = pace.streak.saturating_sub(SETBACK);
        self.end(pace, ride);
    }

    fn start(&self, caller: u32) -> Option<Ride> {
        let (whereabouts, usual) = (Whereabouts::of(caller)?, Usual::of_this_thread()?);
        let core = whereabouts.core().filter(|core| usual.has_core_and_another(*core))?;
        let ride = Ride { caller, whereabouts, core, usual };
        *self.shared.usual.lock() = Some(usual);
        self.shared.requests.store(0, SeqCst);
        // The guard hears first: once mounted, we may not get to run.
        self.shared.phase.store(MOUNTING, SeqCst);
        self.guard.0.unpark();
        self.mount(&ride);
        Some(ride)
    }

    fn mount(&self, ride: &Ride) {
        // Whatever else wakes on the core drives the caller off it.
        ride.usual.keep_off(self.guard.1, ride.core);
        scheduler::idle_on(ride.core);
        self.shared.phase.store(RIDING, SeqCst);
    }

    fn follow(&self, ride: &mut Ride) {
        if self.shared.requests.fetch_add(1, SeqCst).is_multiple_of(LOOK_EVERY_REQUESTS)
            && let Some(core) = ride.whereabouts.core()
            && core != ride.core
            && ride.usual.has_core_and_another(core)
            && self.shared.phase.compare_exchange(RIDING, MOUNTING, SeqCst, SeqCst).is_ok()
        {
            ride.core = core;
            self.mount(ride);
        }
    }

    fn end(&self, pace: &mut Pace, ride: &mut Option<Ride>) {
        let Some(ride) = ride.take() else { return };
        ride.usual.restore();
        let by_us = self.shared.phase.compare_exchange(RIDING, ENDING, SeqCst, SeqCst).is_ok();
        match self.shared.requests.load(SeqCst) {
            WORTHWHILE_REQUESTS.. => pace.note_ride(true),
            _ if by_us => pace.streak = 0,
            _ => pace.note_ride(false),
        }
        self.guard.0.unpark();
    }
}

impl Drop for Tandem {
    fn drop(&mut self) {
        self.give_way();
        self.shared.phase.store(CLOSED, SeqCst);
        self.guard.0.unpark();
    }
}

impl Shared {
    fn guard(&self) {
        loop {
            match self.phase.load(SeqCst) {
                CLOSED => return,
                APART => thread::park(),
                _ => self.watch_ride(),
            }
        }
    }

    fn watch_ride(&self) {
        let (usual, mut seen) = (*self.usual.lock(), 0);
        loop {
            let next_look = Instant::now() + TICK;
            while self.phase.load(SeqCst) < ENDING
                && let Some(left) = next_look.checked_duration_since(Instant::now())
            {
                thread::park_timeout(left);
            }
            let requests = self.requests.load(SeqCst);
            let is_brisk = requests.wrapping_sub(std::mem::replace(&mut seen, requests)) >= LEAST_REQUESTS_PER_TICK;
            if is_brisk && self.phase.load(SeqCst) < ENDING {
                continue;
            }
            let phase = self.phase.compare_exchange(RIDING, ENDING, SeqCst, SeqCst);
            if phase != Err(CLOSED) {
                usual.iter().for_each(Usual::restore);
            }
            // A thread that is still mounting may yet undo that.
            if phase != Err(MOUNTING) {
                _ = self.phase.compare_exchange(ENDING, APART, SeqCst, SeqCst);
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::thread::{gettid, sched_getaffinity};

    use super::*;

    /// How many of 10,000 requests start a ride.
    fn rides(pace: &mut Pace, caller: impl Fn(u32) -> u32, quick: bool, worthwhile: bool) -> usize {
        let mut request = |at| pace.note_request(caller(at), quick).then(|| pace.note_ride(worthwhile));
        (0..10_000).filter_map(&mut request).count()
    }

    #[test]
    fn only_a_lone_quick_caller_gets_rides_and_few_if_they_stall() {
        let mut pace = Pace::default();
        assert_eq!(rides(&mut pace, |_| 1, false, true), 0);
        assert_eq!(rides(&mut pace, |at| 1 + at / 4 % 2, true, true), 0);
        assert!(rides(&mut pace, |_| 1, true, true) > 500);
        assert!(rides(&mut pace, |_| 1, true, false) < 12);
    }

    #[test]
    fn however_a_ride_ends_the_thread_gets_its_policy_and_its_cores_back() {
        let cores = sched_getaffinity(None).unwrap();
        assert!(cores.count() > 1, "this test needs two cores");
        let is_usual = || Usual::of_this_thread().is_some() && sched_getaffinity(None).unwrap() == cores;
        let caller = gettid().as_raw_pid().cast_unsigned();
        let deadline = Instant::now() + Duration::from_secs(60);
        let wait_until = |holds: &dyn Fn() -> bool| {
            while !holds() {
                assert!(Instant::now() < deadline, "waited in vain");
                thread::yield_now();
            }
        };
        for end in ["gives way", "another caller", "stalls", "dropped"] {
            let tandem = Tandem::new().expect("this test needs root");
            wait_until(&|| {
                tandem.note_request(caller, true);
                Usual::of_this_thread().is_none()
            });
            match end {
                "gives way" => tandem.give_way(),
                "another caller" => tandem.note_request(caller + 1, true),
                "stalls" => wait_until(&is_usual),
                _ => drop(tandem),
            }
            assert!(is_usual(), "{end}");
        }
    }
}
