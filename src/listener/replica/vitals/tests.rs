use std::{collections::BTreeMap, time::Instant};

use super::*;
use crate::wire::Pulse;

/// A replica whose version is always the offset that it has read up to.
struct Rig {
    vitals: Vitals,
    workers: BTreeMap<&'static str, Worker>,
    now: Now,
}

fn at(offset: i64) -> Position {
    Position([(0, offset)].into())
}

impl Rig {
    fn new(workers: &[&'static str]) -> Self {
        let now = Now::default();
        let mut rig = Self {
            vitals: Vitals::new(1, &at(1), false, now),
            workers: BTreeMap::new(),
            now,
        };
        for id in workers {
            rig.worker(id);
        }
        rig.look();
        rig
    }

    fn worker(&mut self, id: &'static str) -> &mut Worker {
        self.workers.entry(id).or_default()
    }

    fn write(&mut self, version: u64) {
        self.vitals.on_written(version, &at(version as i64));
    }

    fn trouble(&mut self, id: &'static str, version: u64) {
        let trouble = &mut self.worker(id).report.trouble;
        *trouble = Some(Trouble {
            number: trouble.as_ref().map_or(1, |last| last.number + 1),
            version,
            cause: format!("at {version}"),
            time_ms: None,
        });
    }

    fn work(&mut self, id: &'static str, count: u64) {
        let tally = self.worker(id).report.progress.get_or_insert_default();
        tally.work += count;
        tally.idle_turns += u64::from(count == 0);
    }

    fn look(&mut self) -> Status {
        let workers = Vec::from_iter(self.workers.iter().map(|(id, worker)| (*id, worker)));
        self.vitals.look(&workers, MainProcess::default(), self.now);
        let workers = workers.iter().map(|(id, _)| WorkerStatus {
            id: id.to_string(),
            ..WorkerStatus::default()
        });
        let status = Status {
            workers: workers.collect(),
            ..Status::default()
        };
        self.vitals.complete(status, self.now)
    }

    /// Looks twice a second, and has these workers report a count before each look.
    fn run(&mut self, seconds: u64, counts: &[(&'static str, u64)]) -> Status {
        for _ in 0..2 * seconds {
            self.now.steady += Duration::from_millis(500);
            for (id, count) in counts {
                self.work(id, *count);
            }
            self.look();
        }
        self.look()
    }

    /// Just past the last update that the incident counts against.
    fn incident(&mut self) -> Option<i64> {
        Some(self.look().incident?.after.next(0))
    }
}

fn stalls(status: &Status) -> Vec<bool> {
    let pulses = status.workers.iter().map(|worker| &worker.pulse);
    let has_stalled = |pulse: &Option<Pulse>| pulse.as_ref().is_some_and(Pulse::has_stalled);
    pulses.chain([&status.pulse]).map(has_stalled).collect()
}

#[test]
fn trouble_counts_against_the_version_that_was_read_and_a_death_against_the_newest() {
    let mut rig = Rig::new(&["a"]);
    rig.write(3);
    rig.write(5);
    rig.trouble("a", 3);
    assert_eq!(rig.incident(), Some(3));
    rig.worker("a").died = Some(Instant::now());
    assert_eq!(rig.incident(), Some(5));
    rig.write(7);
    rig.trouble("b", 3);
    assert_eq!(rig.incident(), Some(5));
}

#[test]
fn a_stall_from_before_a_change_stays_before_it_until_the_worker_reads_again() {
    for (quiet_before, expected) in [(9, 3), (10, 1)] {
        let mut rig = Rig::new(&["a"]);
        let since = |status: Status| status.workers[0].pulse.clone()?.stalled_since;
        rig.run(5, &[("a", 1)]);
        rig.run(quiet_before, &[]);
        rig.write(3);
        assert_eq!(since(rig.run(10, &[])), Some(at(expected)));
        rig.worker("a").report.read_version = Some(3);
        assert_eq!(since(rig.look()), Some(at(3)));
    }
}

#[test]
fn a_listener_that_restarts_holds_nothing_old_against_what_it_reads() {
    let mut rig = Rig::new(&[]);
    rig.vitals = Vitals::new(8, &at(8), false, rig.now);
    rig.write(9);
    rig.trouble("stopped", 7);
    rig.worker("stopped").died = Some(Instant::now());
    rig.worker("stopped").report.has_stopped = true;
    rig.worker("killed").died = Some(Instant::now());
    rig.work("busy", 1_000);
    assert_eq!(rig.incident(), Some(8));
    assert_eq!(rig.vitals.totals().progress, 0);
}

#[test]
fn a_worker_that_turns_with_no_input_is_idle_and_one_that_does_not_turn_has_stalled() {
    let mut rig = Rig::new(&["idle", "mute", "stuck"]);
    rig.run(2, &[("idle", 1), ("stuck", 1)]);
    assert_eq!(stalls(&rig.run(9, &[("idle", 0)])), [false; 4]);
    assert_eq!(
        stalls(&rig.run(1, &[("idle", 0)])),
        [false, false, true, false]
    );
    assert_eq!(stalls(&rig.run(10, &[])), [true, false, true, true]);
    assert_eq!(
        stalls(&rig.run(1, &[("stuck", 1)])),
        [true, false, false, false]
    );
}

#[test]
fn a_slow_worker_gets_three_of_its_gaps_and_a_pause_of_the_listener_does_not_count() {
    let mut rig = Rig::new(&["slow"]);
    rig.worker("slow").report.gap_ms = Some(60_000);
    rig.work("slow", 1);
    rig.look();
    rig.now.steady += Duration::from_secs(3_600);
    assert_eq!(stalls(&rig.run(178, &[])), [false, false]);
    assert_eq!(stalls(&rig.run(2, &[])), [true, true]);
}

#[test]
fn the_workers_of_a_pool_stall_only_together() {
    let mut rig = Rig::new(&["a", "b"]);
    for id in ["a", "b"] {
        rig.worker(id).report.is_pooled = true;
    }
    rig.run(2, &[("a", 1), ("b", 1)]);
    assert_eq!(stalls(&rig.run(20, &[("a", 1)])), [false; 3]);
    assert_eq!(stalls(&rig.run(10, &[])), [false, false, true]);
}

#[test]
fn a_mark_has_the_rates_before_and_after_until_the_service_has_ended_its_trial() {
    let mut rig = Rig::new(&["a", "b"]);
    rig.run(60, &[("a", 500)]);
    let workers = rig.run(31, &[("a", 50)]).workers;
    let start = Offset {
        partition: 0,
        offset: 2,
    };
    rig.vitals.on_start_of_trial(start, &workers, rig.now);
    rig.write(3);
    rig.worker("a").report.version = 3;
    rig.workers.remove("b");
    rig.worker("child").died = Some(Instant::now());
    let mark = rig.run(6, &[("a", 10)]).trials.remove(0);
    let after = mark.rate_after.unwrap();
    assert_eq!((mark.workers_before.all, mark.workers_reached), (2, 3));
    assert_eq!(mark.rate_before, Some(100.0));
    assert_eq!((after.per_second, after.over_ms), (20.0, 5_000));

    for (read, trials, marks) in [(2, vec![], 1), (3, vec![start], 1), (3, vec![], 0)] {
        let mut notify = Notify {
            trials,
            ..Notify::default()
        };
        notify.reader.position = at(read);
        rig.vitals.on_notify(&notify);
        assert_eq!(rig.look().trials.len(), marks);
    }
}

#[test]
fn work_that_comes_in_bursts_is_measured_over_six_of_its_gaps() {
    let mut rig = Rig::new(&["a"]);
    for _ in 0..10 {
        rig.work("a", 100);
        rig.run(25, &[("a", 0)]);
    }
    let rate = rig.look().rate.unwrap();
    assert_eq!(
        (rate.per_second, rate.over_ms, rate.gap_ms),
        (4.0, 150_000, 25_000)
    );
}

#[test]
fn incidents_are_summed_by_name_and_are_recent_for_ten_minutes() {
    let mut rig = Rig::new(&[]);
    for id in ["a", "b"] {
        rig.worker(id).died = Some(Instant::now());
        rig.trouble(id, 1);
        rig.trouble(id, 1);
    }
    rig.look();
    let recent = rig.run(599, &[]).recent;
    let counts = recent
        .iter()
        .map(|incident| (incident.is_death, incident.count));
    assert_eq!(Vec::from_iter(counts), [(false, 4), (true, 2)]);
    assert_eq!(rig.run(1, &[]).recent, []);
}

#[test]
fn only_an_early_stop_counts_and_only_against_the_first_values() {
    for (seconds, expected) in [(59, Some(3)), (60, None)] {
        let mut rig = Rig::new(&[]);
        rig.write(3);
        rig.vitals.on_handover(rig.now);
        rig.write(5);
        rig.run(seconds, &[]);
        rig.vitals.on_stop(rig.now);
        assert_eq!(rig.incident(), expected);
    }
}
