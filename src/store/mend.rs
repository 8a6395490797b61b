//! Mends several segments at once from one thread, so that every member has work.

use super::mender::Mender;
use super::patch::addressee;
use super::{Error, Mended, Repair, Store};
use crate::base::sync::Instant;
use crate::member::Round;

/// Shared among the segments, each of which gets at least `LEAST_RUNS_AHEAD`.
const RUNS_READ_AHEAD: usize = 8;
const LEAST_RUNS_AHEAD: usize = 2;

impl Store {
    /// Takes the runs of `at_once` segments in turn, and returns a result for each repair, in order.
    /// Further segments begin as these end, and all are synced together, which costs a disk less.
    /// `pace` is called after each run, so that the caller can give way to other I/O.
    /// An error means that one of them is unusable, and that nothing was read or written.
    pub fn mend_all(
        &self,
        repairs: &[Repair],
        at_once: usize,
        pace: &mut dyn FnMut(),
    ) -> Result<Vec<Mended>, Error> {
        let menders = (0..repairs.len()).map(|number| Mender::new(self, repairs, number));
        let mut menders = menders.collect::<Result<Vec<_>, _>>()?;
        let mut writes = Round::default();
        let mut turn = 0;
        loop {
            let active = read_ahead(&mut menders, at_once);
            if active.is_empty() {
                (menders.iter_mut()).for_each(|it| it.sync_if_due(&mut writes));
            }
            // A segment whose writes lag is passed over, so that it holds up no other.
            let can_go_on = |&it: &usize| menders[it].can_mend_a_run(active.len());
            let ready = active.iter().copied().filter(can_go_on);
            let next = ready.min_by_key(|&number| (number < turn, number));
            if let Some(number) = next {
                menders[number].mend_a_run(&mut writes);
                turn = number + 1;
                take_answers(&mut menders, &mut writes, Some(Instant::now()));
                pace();
            } else if writes.pending() > 0 {
                take_answers(&mut menders, &mut writes, None);
            } else {
                return Ok(menders.into_iter().map(Mender::finish).collect());
            }
        }
    }
}

/// Returns the numbers of the menders that are at work on their runs.
fn read_ahead(menders: &mut [Mender<'_>], at_once: usize) -> Vec<usize> {
    let unfinished = (0..menders.len()).filter(|&number| menders[number].has_runs_left());
    let active: Vec<_> = unfinished.take(at_once).collect();
    let share = (RUNS_READ_AHEAD / active.len().max(1)).max(LEAST_RUNS_AHEAD);
    // Run by run, so that the members get the requests in the order in which they are needed.
    for depth in 1..=share {
        (active.iter()).for_each(|&number| menders[number].read_ahead(depth));
    }
    active
}

/// Waits for one answer until `deadline`, and takes all that have come.
fn take_answers(menders: &mut [Mender<'_>], writes: &mut Round<()>, mut deadline: Option<Instant>) {
    while let Some((tag, outcome)) = writes.wait_until(deadline) {
        let (number, shard) = addressee(tag);
        (menders[number].patcher).take_answer(writes, shard, outcome.is_ok());
        deadline = Some(Instant::now());
    }
}
