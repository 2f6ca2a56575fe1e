//! Orders of events that random runs seldom reach.

use super::{
    SMALL_RECORD, World,
    broker::Broker,
    callers::{Ending, Request},
};
use crate::{
    service::{
        proposals::{Reference, WriteOutcome},
        tests::{scratch_folder, simulation::model::keys},
        workspace::Phase,
    },
    wire::TrialState,
};

#[test]
fn a_keep_that_the_next_leader_has_finished_is_a_success_for_its_repeat() {
    let folder = scratch_folder();
    let mut world = World::new(0, folder.path().into());
    world.bad_luck = None;
    world.broker = Broker::new(SMALL_RECORD);
    world.run_for(6);
    let value = world.model.new_value();
    world.propose(
        0,
        "",
        Request::Try(keys(), value, 60_000),
        Reference::new(0),
    );
    world.run_for(2);

    let keep = |world: &mut World| {
        let leader = world.instances.len() - 1;
        let request = Request::EndTrial(1, TrialState::Kept);
        world.propose(leader, "", request, Reference::of_key(&[b"keep"], &[]));
    };
    keep(&mut world);
    let is_partly_kept = (0..20).any(|_| {
        world.deliver_next(0);
        world.run_next_job(0);
        world.turn_instance(0, usize::MAX);
        let trials = world.leader().repository.workspaces()[""].trials();
        trials.run(1).unwrap().phase == Phase::Keeping
    });
    assert!(is_partly_kept);
    world.broker.take_next(world.leader().number);
    world.change_leader();
    world.run_for(6);

    keep(&mut world);
    world.run_for(2);
    let Some(Ending::Outcome(WriteOutcome::Applied(applied))) = &world.attempts[2].ending else {
        panic!("the repeat has failed");
    };
    let trial = applied.trial.as_ref().unwrap();
    assert_eq!(trial.state, TrialState::Kept);
    assert_ne!(applied.reference, world.attempts[2].reference.as_str());
}
