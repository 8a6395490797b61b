//! Runs a test's threads as coroutines on the test's own thread, on a clock of its own.
//!
//! The clock moves only when every thread waits. Until `interleave` is called, a thread that is
//! started or woken runs at once and as far as it can, so that everything happens in order.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use fastrand::Rng;

const STACK_BYTES: usize = 1 << 20;
/// Longer than a pool keeps an idle thread.
const IDLE_THREADS_END: Duration = Duration::from_secs(60);
/// The test's own thread, which has no coroutine.
const MAIN: usize = 0;

thread_local! {
    // Dropping a coroutine would unwind it, in the middle of the thread's exit.
    static SCHEDULER: RefCell<Option<ManuallyDrop<Scheduler>>> = const { RefCell::new(None) };
    static YIELDER: Cell<*const Yielder<(), ()>> = const { Cell::new(std::ptr::null()) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Nothing,
    Deadline,
    /// Any step of another thread, after this many in all.
    Progress(u64),
    /// A notification, by the address of its condition variable.
    Notice(usize),
}

struct Thread {
    coroutine: Option<Coroutine<(), (), ()>>,
    awaited: Awaited,
    deadline: Duration,
}

/// How one seed disturbs the threads. Both are the odds at each lock: one in so many.
struct Disorder {
    random: Rng,
    switch_odds: u32,
    stall_odds: u32,
}

#[derive(Default)]
struct Scheduler {
    threads: Vec<Thread>,
    current: usize,
    now: Duration,
    steps: u64,
    disorder: Option<Disorder>,
    spare_stacks: Vec<DefaultStack>,
}

fn with<T>(work: impl FnOnce(&mut Scheduler) -> T) -> T {
    SCHEDULER.with_borrow_mut(|it| work(it.as_mut().expect("a scheduler")))
}

pub fn is_active() -> bool {
    SCHEDULER.with_borrow(Option::is_some)
}

/// Takes over this thread, and all that it starts from now on.
pub fn activate() {
    if !is_active() {
        restart();
    }
}

/// Abandons every other thread.
fn restart() {
    let mut scheduler = Scheduler::default();
    scheduler.add(None);
    SCHEDULER.set(Some(ManuallyDrop::new(scheduler)));
    YIELDER.set(std::ptr::null());
}

/// Runs `work` with the seed choosing which thread goes on, at every lock and every wait.
pub fn interleave<T>(seed: u64, work: impl FnOnce() -> T) -> T {
    let stacks = is_active().then(|| with(|it| std::mem::take(&mut it.spare_stacks)));
    restart();
    let mut random = Rng::with_seed(seed);
    let disorder = Disorder {
        switch_odds: [3, 12, 60][random.usize(..3)],
        stall_odds: [60, 400, 3000][random.usize(..3)],
        random,
    };
    with(|it| (it.spare_stacks, it.disorder) = (stacks.unwrap_or_default(), Some(disorder)));
    let outcome = work();
    restore_order();
    sleep(IDLE_THREADS_END);
    assert_eq!(with(|it| it.threads.len()), 1, "a thread never ends");
    outcome
}

pub fn restore_order() {
    with(|scheduler| scheduler.disorder = None);
}

pub fn now() -> Duration {
    with(|scheduler| scheduler.now)
}

pub fn sleep(duration: Duration) {
    wait(Awaited::Deadline, now().saturating_add(duration));
}

pub(super) fn spawn(work: impl FnOnce() + 'static) {
    let spare = with(|scheduler| scheduler.spare_stacks.pop());
    let stack = spare.unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("a stack"));
    let coroutine = Coroutine::with_stack(stack, |yielder, ()| {
        YIELDER.set(yielder);
        work();
    });
    with(|scheduler| scheduler.add(Some(coroutine)));
    wait(Awaited::Nothing, Duration::MAX);
}

/// A point at which the kernel could run another thread, for a moment or for long.
pub(super) fn offer_switch() {
    let pause = with(|scheduler| {
        let disorder = scheduler.disorder.as_mut()?;
        let random = &mut disorder.random;
        if random.u32(..disorder.stall_odds) == 0 {
            return Some(Duration::from_micros(1 << random.u32(6..22)));
        }
        (random.u32(..disorder.switch_odds) == 0).then_some(Duration::ZERO)
    });
    pause.into_iter().for_each(sleep);
}

/// Tries again whenever another thread has done something. `None` once the deadline has passed.
pub(super) fn poll<T>(deadline: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let mut has_waited = false;
    loop {
        let outcome = attempt();
        if outcome.is_some() || now() >= deadline {
            return outcome;
        }
        // A vain attempt is no step, or two pollers would keep each other and the clock busy.
        let steps = with(|scheduler| {
            scheduler.steps += u64::from(!has_waited);
            scheduler.steps
        });
        suspend(Awaited::Progress(steps), deadline);
        has_waited = true;
    }
}

pub(super) fn await_notice(address: usize, deadline: Duration) {
    wait(Awaited::Notice(address), deadline);
}

pub(super) fn notify(address: usize, most: usize) {
    with(|scheduler| {
        let threads = scheduler.threads.iter_mut();
        let waiting = threads.filter(|thread| thread.awaited == Awaited::Notice(address));
        (waiting.take(most)).for_each(|thread| thread.awaited = Awaited::Nothing);
    });
    wait(Awaited::Nothing, Duration::MAX);
}

fn wait(awaited: Awaited, deadline: Duration) {
    with(|scheduler| scheduler.steps += 1);
    suspend(awaited, deadline);
}

fn suspend(awaited: Awaited, deadline: Duration) {
    with(|scheduler| {
        let thread = &mut scheduler.threads[scheduler.current];
        (thread.awaited, thread.deadline) = (awaited, deadline);
    });
    let yielder = YIELDER.replace(std::ptr::null());
    // SAFETY: it is set only while its coroutine runs, and lives as long as that does.
    match unsafe { yielder.as_ref() } {
        Some(yielder) => yielder.suspend(()),
        None => run_others(),
    }
    YIELDER.set(yielder);
}

/// Returns when it is the main thread's turn again.
fn run_others() {
    while let Some(mut coroutine) = with(Scheduler::take_next) {
        let outcome = coroutine.resume(());
        YIELDER.set(std::ptr::null());
        with(|scheduler| match outcome {
            CoroutineResult::Yield(()) => {
                scheduler.threads[scheduler.current].coroutine = Some(coroutine)
            }
            CoroutineResult::Return(()) => {
                scheduler.threads.remove(scheduler.current);
                scheduler.spare_stacks.push(coroutine.into_stack());
                scheduler.steps += 1;
            }
        });
    }
}

impl Scheduler {
    fn add(&mut self, coroutine: Option<Coroutine<(), (), ()>>) {
        self.threads.push(Thread {
            coroutine,
            awaited: Awaited::Nothing,
            deadline: Duration::MAX,
        });
    }

    fn take_next(&mut self) -> Option<Coroutine<(), (), ()>> {
        self.current = self.choose().unwrap_or_else(|| {
            let deadlines = self.threads.iter().map(|thread| thread.deadline);
            self.now = deadlines.min().unwrap_or(Duration::MAX);
            assert!(self.now < Duration::MAX, "every thread waits for another");
            self.choose().unwrap_or(MAIN)
        });
        let thread = &mut self.threads[self.current];
        thread.awaited = Awaited::Nothing;
        thread.coroutine.take()
    }

    fn choose(&mut self) -> Option<usize> {
        let can_run = |&index: &usize| match self.threads[index].awaited {
            Awaited::Nothing => true,
            Awaited::Progress(steps) if steps < self.steps => true,
            _ => self.threads[index].deadline <= self.now,
        };
        let mut ready = (MAIN + 1..self.threads.len()).chain([MAIN]).filter(can_run);
        match (&mut self.disorder, ready.clone().count()) {
            (Some(disorder), count @ 2..) => ready.nth(disorder.random.usize(..count)),
            _ => ready.next(),
        }
    }
}
