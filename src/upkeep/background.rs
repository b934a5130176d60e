//! The threads of an open pool: one watches the disks, one commits, and one does the upkeep that nobody asked for.
//! They are three so that none waits for another's disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::rebuild::Planner;
use super::work::{Driver, Presence, Work, presence};
use super::{Job, Result, Upkeep, UpkeepError};
use crate::disk::release_spare_buffers;
use crate::fs::Time;

const TICK: Duration = Duration::from_secs(1);
/// Work that failed, or that could not all be done, is tried again after this if nothing else changes.
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// Segments with this share of waste are compacted, in percent: less while users are idle, when moving costs nothing.
const BUSY_PERCENT: u64 = 60;
const IDLE_PERCENT: u64 = 20;
const IDLE_AFTER: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(super) struct Threads {
    handles: Vec<JoinHandle<()>>,
    works: bool,
}

/// What the background work has already answered, so that an idle pool costs nothing.
struct Memory {
    /// The disks, those given up among them, the shards found wanting, and the epoch if it lacks catalog copies.
    restored: Option<(Presence, usize, u64, Option<u64>)>,
    /// A catalog copy was still damaged after the last mending.
    stays_damaged: bool,
    /// The bytes that had died, and whether users were idle.
    compacted: Option<(u64, bool)>,
    retry_at: Option<Instant>,
    /// Users' activity, and since when it has been that.
    activity: (u64, Instant),
    has_lost_data: bool,
}

impl Upkeep {
    /// For a mount: commits on time, watches the disks, and repairs, compacts and scrubs unasked.
    pub fn start(self: &Arc<Self>) {
        self.watch();
        self.threads.lock().works = true;
        let activity = (self.fs.activity(), Instant::now());
        let mut memory = Memory {
            restored: None,
            stays_damaged: false,
            compacted: None,
            retry_at: None,
            activity,
            has_lost_data: false,
        };
        self.spawn("upkeep", move |upkeep| {
            upkeep.work_unasked(&mut memory);
            std::thread::park_timeout(TICK);
        });
    }

    /// For a command on a pool that is not mounted: only commits and watches.
    pub fn watch(self: &Arc<Self>) {
        self.spawn("watch", |upkeep| {
            upkeep.tick();
            std::thread::park_timeout(TICK);
        });
        let mut is_failing = false;
        self.spawn("commit", move |upkeep| match upkeep.fs.commit_when_due(TICK) {
            Ok(()) => is_failing &= upkeep.fs.has_uncommitted(),
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    log::error!("changes cannot be committed: {error}");
                }
                std::thread::park_timeout(TICK);
            }
        });
    }

    /// What the watching thread does each second.
    pub fn tick(&self) {
        self.pool().watch();
        self.fs.tick();
    }

    /// Does now what the background would do on an idle pool. For callers that start no threads.
    pub fn tidy(&self) -> Result<()> {
        let _turn = self.turn.lock();
        let mut work = Work::new(self, Job::new(), Driver::Background);
        self.fs.seal_all()?;
        work.restore()?;
        work.reclaim(IDLE_PERCENT)?;
        work.finish_reshaping()
    }

    fn spawn(self: &Arc<Self>, name: &str, mut round: impl FnMut(&Self) + Send + 'static) {
        let upkeep = self.clone();
        let run = move || {
            while !upkeep.stopping.load(SeqCst) {
                round(&upkeep);
            }
        };
        let handle = std::thread::Builder::new()
            .name(name.into())
            .spawn(run)
            .expect("a pool cannot be served without its threads");
        self.threads.lock().handles.push(handle);
    }

    pub(super) fn works_in_background(&self) -> bool {
        self.threads.lock().works && self.commands.load(SeqCst) == 0
    }

    pub(super) fn stop_threads(&self) {
        let handles = std::mem::take(&mut *self.threads.lock()).handles;
        self.fs.ring();
        handles.iter().for_each(|handle| handle.thread().unpark());
        handles.into_iter().for_each(|handle| drop(handle.join()));
    }

    fn work_unasked(&self, memory: &mut Memory) {
        if memory.activity.0 != self.fs.activity() {
            memory.activity = (self.fs.activity(), Instant::now());
        } else if memory.activity.1.elapsed() > IDLE_AFTER {
            release_spare_buffers();
        }
        let Some(_turn) = self.turn.try_lock() else { return };
        let mut work = Work::new(self, Job::new(), Driver::Background);
        match work.answer_changes(memory) {
            Ok(()) => {}
            Err(UpkeepError::Interrupted) => (memory.restored, memory.compacted) = (None, None),
            Err(error) => {
                log::warn!("upkeep is held up: {error}");
                memory.retry_at = Some(Instant::now() + RETRY_AFTER);
            }
        }
    }
}

impl Work<'_> {
    fn reclaim(&mut self, percent: u64) -> Result<()> {
        self.fs.reclaim_orphans(|| self.go_on())?;
        self.fs.sweep_history(|| self.go_on())?;
        // Those two stop without a word, and must not be taken for done.
        self.check()?;
        self.compact(percent)
    }

    fn answer_changes(&mut self, memory: &mut Memory) -> Result<()> {
        if memory.retry_at.take_if(|at| *at <= Instant::now()).is_some() {
            (memory.restored, memory.compacted) = (None, None);
        }
        let (store, mirror, planner) = (self.fs.store(), self.fs.mirror(), Planner::new(self));
        let given_up = self.pool.members().iter().filter(|view| planner.is_given_up(view)).count();
        let roster = self.pool.roster();
        let lacks_copies = mirror.holders().len() < roster.copies_wanted.into();
        let state = (presence(self.pool), given_up, store.faults(), lacks_copies.then_some(roster.confirmed.number));
        let is_newly_damaged =
            !std::mem::replace(&mut memory.stays_damaged, mirror.is_damaged()) && memory.stays_damaged;
        let is_new = memory.restored.replace(state.clone()) != Some(state) || is_newly_damaged;
        if is_new {
            if self.can_write() { self.restore() } else { self.reconcile_arrivals() }?;
            memory.stays_damaged = self.fs.mirror().is_damaged();
            self.announce_loss(memory)?;
        }
        if !self.can_write() {
            return Ok(());
        }
        if is_new && self.upkeep.status_now().state != super::Health::Healthy {
            memory.retry_at = Some(Instant::now() + RETRY_AFTER);
        }
        if !is_new && memory.retry_at.is_none() && self.pool.has_unrecorded_changes() {
            self.restore_copies()?;
        }

        let is_idle = memory.activity.1.elapsed() > IDLE_AFTER;
        let state = (self.fs.inspect(|rows| Ok(rows.space_freed))? + self.fs.sealed_count(), is_idle);
        if memory.compacted.replace(state) != Some(state) || (self.fs.has_orphans_due() && memory.retry_at.is_none()) {
            self.reclaim(if is_idle { IDLE_PERCENT } else { BUSY_PERCENT })?;
        }
        if is_new {
            self.finish_reshaping()?;
        }
        self.scrub_if_due(memory)
    }

    fn scrub_if_due(&mut self, memory: &Memory) -> Result<()> {
        let counters = self.fs.counters();
        let age = Time::now().secs.saturating_sub(counters.last_scrub.unwrap_or(counters.created));
        let is_due = |every: Duration| counters.scrub_cursor.is_some() || age >= every.as_secs() as i64;
        if self.pool.settings().scrub_every.is_some_and(is_due)
            && (memory.retry_at.is_none() || counters.scrub_cursor.is_none())
        {
            self.scrub(None)?;
            self.finish()?;
        }
        Ok(())
    }

    fn announce_loss(&mut self, memory: &mut Memory) -> Result<()> {
        let unreadable = self.upkeep.survey()?.unreadable;
        if !std::mem::replace(&mut memory.has_lost_data, unreadable > 0) && unreadable > 0 {
            let message =
                format!("{unreadable} segments cannot be read from the disks present; `lrcfs repair` lists the files");
            self.pool.announce("data-lost", None, message);
        }
        Ok(())
    }
}
