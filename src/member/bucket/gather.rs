//! Joins large reads of one object that come together, as those of a stream do, into one get.

use std::ops::Range;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use bytes::Bytes;

use super::format::ObjectId;
use super::state::Ending;
use crate::base::sync::{self, Mutex};

/// Little beside the transfer of more than a block.
const WAIT: Duration = Duration::from_millis(5);

type Answer = Result<Option<Bytes>, Ending>;

#[derive(Default)]
pub struct Gathering(Mutex<Vec<Waiter>>);

struct Waiter {
    object: ObjectId,
    range: Range<u32>,
    answer: Sender<Answer>,
}

impl Gathering {
    /// Whoever has waited first gets the bytes of all that adjoin it.
    pub fn get(
        &self,
        (object, range): (ObjectId, Range<u32>),
        get: impl FnOnce(Range<u32>) -> Answer,
    ) -> Answer {
        let (answer, answered) = channel();
        let own = Waiter {
            object,
            range: range.clone(),
            answer,
        };
        self.0.lock().push(own);
        sync::sleep(WAIT);
        if let Some((whole, waiters)) = self.take_around(object, range) {
            let found = get(whole.clone());
            for Waiter { range, answer, .. } in waiters {
                let part = (range.start - whole.start) as usize..(range.end - whole.start) as usize;
                let _ = answer.send(found.clone().map(|it| it.map(|bytes| bytes.slice(part))));
            }
        }
        sync::receive(&answered, Duration::MAX).unwrap_or(Ok(None))
    }

    /// `None` if another has taken this range along.
    fn take_around(
        &self,
        object: ObjectId,
        mut whole: Range<u32>,
    ) -> Option<(Range<u32>, Vec<Waiter>)> {
        let (mut waiting, mut taken) = (self.0.lock(), Vec::new());
        waiting
            .iter()
            .find(|it| it.object == object && it.range == whole)?;
        while let Some(index) = waiting.iter().position(|it| {
            it.object == object && it.range.start <= whole.end && whole.start <= it.range.end
        }) {
            let waiter = waiting.swap_remove(index);
            whole = whole.start.min(waiter.range.start)..whole.end.max(waiter.range.end);
            taken.push(waiter);
        }
        Some((whole, taken))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::base::Pool;

    #[test]
    fn adjoining_reads_share_a_get_and_each_has_its_own_bytes() {
        sync::scheduler::activate();
        const PART: u32 = 1000;
        let content = Bytes::from_iter((0..5 * PART).map(|it| (it / PART) as u8));
        let (shared, pool) = (
            Arc::new((Gathering::default(), Mutex::new(0))),
            Pool::new("test", 4),
        );
        let read = |part: u32| {
            let (shared, content) = (Arc::clone(&shared), content.clone());
            pool.compute(move || {
                let object = ObjectId {
                    session: 0,
                    number: 0,
                };
                let found = shared
                    .0
                    .get((object, part * PART..(part + 1) * PART), |it| {
                        *shared.1.lock() += 1;
                        Ok(Some(content.slice(it.start as usize..it.end as usize)))
                    });
                found.is_ok_and(|it| it == Some(vec![part as u8; PART as usize].into()))
            })
        };
        assert!([2, 0, 4, 1].map(read).into_iter().all(|it| it.wait()));
        assert_eq!(*shared.1.lock(), 2);
    }
}
