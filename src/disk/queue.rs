//! The order in which a lane's jobs run.
//!
//! With several streams, serving in order of arrival would make a spinning disk seek after every transfer, and halve
//! its rate. So a stream keeps the disk for as long as it has more jobs waiting, and no other has waited too long.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;

/// The longest that a disk waits for a stream while it has other work: about what it would lose by two seeks.
const MOST_IDLE: Duration = Duration::from_millis(16);

/// Names jobs that continue one another in one file. They run in order, but may overtake the jobs of other streams,
/// which must therefore be on other files.
pub type Stream = u64;

pub(super) struct Queued<T> {
    pub task: T,
    /// A job of no stream overtakes nothing, and nothing overtakes it.
    pub stream: Option<Stream>,
    pub since: Instant,
}

struct Queue<T> {
    waiting: VecDeque<Queued<T>>,
    last: Option<Stream>,
    /// A job that has waited this long is overtaken no more.
    most_wait: Duration,
}

impl<T> Queue<T> {
    /// The jobs at the front that may be overtaken.
    fn patient(&self, now: Instant) -> impl Iterator<Item = &Queued<T>> {
        let can_wait = move |job: &&Queued<T>| job.stream.is_some() && now.duration_since(job.since) < self.most_wait;
        self.waiting.iter().take_while(can_wait)
    }

    /// Whether the last stream has no job waiting, and one that came now would be the next.
    fn has_run_dry(&self, now: Instant) -> bool {
        self.last.is_some() && self.patient(now).filter(|job| job.stream != self.last).count() == self.waiting.len()
    }

    fn next(&mut self, now: Instant) -> Option<T> {
        let index = self.patient(now).position(|job| job.stream == self.last);
        let job = self.waiting.remove(index.unwrap_or(0))?;
        self.last = job.stream;
        Some(job.task)
    }
}

/// Runs the jobs of a lane that has one thread, until no more can come.
pub(super) fn serve<T>(jobs: &Receiver<Queued<T>>, most_wait: Duration, run: impl Fn(T)) {
    let mut queue = Queue { waiting: VecDeque::new(), last: None, most_wait };
    while let Ok(first) = jobs.recv() {
        queue.waiting.push_back(first);
        while let (start, Some(task)) = (Instant::now(), queue.next(Instant::now())) {
            run(task);
            queue.waiting.extend(jobs.try_iter());
            // A stream's next job comes when all disks have done an earlier one. Were the disk that is ahead to leave
            // at once, it would hold up the stream on all the others. It waits for as long as this job took.
            let until = Instant::now() + start.elapsed().min(MOST_IDLE);
            while !queue.waiting.is_empty()
                && queue.has_run_dry(Instant::now())
                && let Ok(job) = jobs.recv_deadline(until)
            {
                queue.waiting.push_back(job);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOST_WAIT: Duration = Duration::from_secs(1);

    /// The order in which jobs of these streams run, if all have waited for `wait`.
    fn order(streams: &[Option<Stream>], wait: Duration) -> Vec<usize> {
        let (mut queue, since) = (Queue { waiting: VecDeque::new(), last: None, most_wait: MOST_WAIT }, Instant::now());
        queue.waiting.extend(streams.iter().enumerate().map(|(task, &stream)| Queued { task, stream, since }));
        std::iter::from_fn(|| queue.next(since + wait)).collect()
    }

    #[test]
    fn a_stream_keeps_the_disk_until_others_have_waited_too_long() {
        let streams = [1, 2, 3, 1, 2, 3, 1].map(Some);
        assert_eq!(order(&streams, Duration::ZERO), [0, 3, 6, 1, 4, 2, 5]);
        assert_eq!(order(&streams, MOST_WAIT), [0, 1, 2, 3, 4, 5, 6]);
    }

    #[test]
    fn nothing_passes_a_job_of_no_stream_in_either_direction() {
        assert_eq!(order(&[None, Some(1), Some(2), None, Some(1), Some(2)], Duration::ZERO), [0, 1, 2, 3, 4, 5]);
    }
}
