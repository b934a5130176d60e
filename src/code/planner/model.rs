//! The mean time to data loss, from a Markov chain over the number of lost disks.

const SECONDS_PER_YEAR: f64 = 365.25 * 86_400.0;

/// How disks fail and are rebuilt.
///
/// Disks fail independently at a constant rate. Each is replaced at once, and they are rebuilt one at a time. A
/// rebuild goes as fast as the new disk writes, or as the machine reads the sources, whichever is slower.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Model {
    /// The failures of one disk in a year: 0.02 is 2%.
    pub failures_per_year: f64,
    /// The size of each disk, all of which a rebuild writes.
    pub disk_bytes: f64,
    /// How fast a rebuild writes the new disk, at best.
    pub rebuild_bytes_per_second: f64,
    /// How fast a rebuild reads, over all disks together.
    pub read_bytes_per_second: f64,
}

impl Default for Model {
    fn default() -> Self {
        let (mib, tib) = (2f64.powi(20), 2f64.powi(40));
        Self {
            failures_per_year: 0.02,
            disk_bytes: 12.0 * tib,
            rebuild_bytes_per_second: 100.0 * mib,
            read_bytes_per_second: 600.0 * mib,
        }
    }
}

impl Model {
    /// The time to rebuild one disk from `reads` others.
    pub fn rebuild_seconds(&self, reads: f64) -> f64 {
        self.disk_bytes / self.rebuild_bytes_per_second.min(self.read_bytes_per_second / reads)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let figures = [
            ("failure rate", self.failures_per_year),
            ("disk size", self.disk_bytes),
            ("rebuild speed", self.rebuild_bytes_per_second),
            ("read speed", self.read_bytes_per_second),
        ];
        // The limits keep every product in the chain finite.
        match figures.iter().find(|(_, value)| !(1e-9..=1e21).contains(value)) {
            Some((name, _)) => Err(format!("the {name} must be a positive number of a realistic size")),
            None => Ok(()),
        }
    }

    /// `shares[i]` is the share of losses of `i` disks that is survived. A rebuild reads `lone_reads` disks when one
    /// is lost, and `worst_reads` when more are.
    pub(super) fn years_to_data_loss(&self, disks: usize, shares: &[f64], lone_reads: f64, worst_reads: f64) -> f64 {
        // From each state: the mean time until the pool is a disk better off or has lost data, and the chance of the
        // latter. Working down from the worst state only adds positive terms, so tiny chances keep their precision.
        let (mut years, mut fatal) = (0.0, 0.0);
        for (lost, &share) in shares.iter().enumerate().rev().filter(|(_, share)| **share > 0.0) {
            let failures = (disks - lost) as f64 * self.failures_per_year;
            let survived = (shares.get(lost + 1).unwrap_or(&0.0) / share).min(1.0);
            let rebuilds = match lost {
                0 => 0.0,
                1 => SECONDS_PER_YEAR / self.rebuild_seconds(lone_reads),
                _ => SECONDS_PER_YEAR / self.rebuild_seconds(worst_reads),
            };
            let to_loss = failures * ((1.0 - survived) + survived * fatal);
            years = (1.0 + failures * survived * years) / (rebuilds + to_loss);
            fatal = to_loss / (rebuilds + to_loss);
        }
        years
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_closed_forms() {
        let model = Model::default();
        let (n, fail, mend) = (5.0, model.failures_per_year, SECONDS_PER_YEAR / model.rebuild_seconds(4.0));
        let close = |found: f64, expected: f64| (found / expected - 1.0).abs() < 1e-9;
        assert!(close(model.years_to_data_loss(5, &[1.0], 4.0, 4.0), 1.0 / (n * fail)));
        let one_parity = ((2.0 * n - 1.0) * fail + mend) / (n * (n - 1.0) * fail * fail);
        assert!(close(model.years_to_data_loss(5, &[1.0, 1.0, 0.0], 4.0, 4.0), one_parity));
    }

    #[test]
    fn the_slower_of_writing_and_reading_sets_the_pace() {
        let model =
            Model { disk_bytes: 12e12, rebuild_bytes_per_second: 1e8, read_bytes_per_second: 6e8, ..Model::default() };
        assert_eq!([1.0, 6.0, 12.0].map(|reads| model.rebuild_seconds(reads)), [120_000.0, 120_000.0, 240_000.0]);
    }
}
