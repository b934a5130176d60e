//! The steps that changed a drive, each with the state before it. One run of a workload thus yields all its cuts.

use std::ops::Range;

use fastrand::Rng;

use super::Drives;

pub struct Step {
    pub drive: usize,
    /// Equal for steps that do the same to different drives.
    pub what: String,
    pub before: Drives,
}

#[derive(Default)]
pub struct Trace {
    pub steps: Vec<Step>,
    pub after: Drives,
}

impl Trace {
    pub fn before(&self, step: usize) -> &Drives {
        self.steps.get(step).map_or(&self.after, |step| &step.before)
    }

    pub fn describe(&self, step: usize) -> String {
        let describe = |next: &Step| format!("before step {step}, on drive {}: {}", next.drive, next.what);
        self.steps.get(step).map_or_else(|| "after the last step".into(), describe)
    }

    /// The runs of steps, one on each of several drives, that do the same as the run with `step` in it.
    fn fan_out(&self, step: usize) -> Vec<Range<usize>> {
        let (mut runs, mut start) = (Vec::<Range<usize>>::new(), 0);
        for run in self.steps.chunk_by(|a, b| a.drive == b.drive) {
            let is_like = |other: &Range<usize>| {
                let other = &self.steps[other.clone()];
                other[0].drive != run[0].drive && other.iter().map(|it| &it.what).eq(run.iter().map(|it| &it.what))
            };
            if !runs.iter().all(is_like) {
                if start > step {
                    break;
                }
                runs.clear();
            }
            runs.push(start..start + run.len());
            start += run.len();
        }
        if step < start { runs } else { vec![] }
    }

    /// The drives at about `step`, had they worked at once. Here they take turns, but on a real machine one cut tears
    /// the same write on all of them.
    pub fn in_parallel(&self, step: usize, rng: &mut Rng) -> Drives {
        let (mut drives, runs, in_step) = (self.before(step).clone(), self.fan_out(step), rng.bool());
        for run in &runs {
            let done = if in_step { (step - runs[0].start) % run.len() } else { rng.usize(..=run.len()) };
            let drive = self.steps[run.start].drive;
            drives[drive] = self.before(run.start + done)[drive].clone();
        }
        drives
    }
}
