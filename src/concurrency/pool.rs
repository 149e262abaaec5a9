//! The threads that do the background work of every store in the process.
//!
//! A thread is added when due work has had to wait for one, and all are gone when the last task is dropped. A forked
//! child starts a pool of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Condvar, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

use super::{Lock, about_to_wait};
use crate::sys::threads::{self, Thread};
use crate::sys::{self, fork};

/// How long due work waits for a running task to end before it gets a new thread.
const GROWTH_DELAY: Duration = Duration::from_millis(8);
/// A maintenance run that has taken this long no longer counts towards [`Queue::max_short_runs`].
const LONG_RUN: Duration = Duration::from_millis(500);
/// Spare threads exit once the pool has not grown for this long.
const LINGER: Duration = Duration::from_secs(5);
/// The C library may reserve 64 MiB of address space for each thread.
const ADDRESS_SPACE_PER_THREAD: u64 = 512 << 20;

/// A kind of work. Each queue has its own limit on threads, so that one kind cannot starve another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    Sync {
        device: u64,
    },
    Maintenance,
    /// The maintenance of a store that other processes write to, which must not fall behind them.
    Following,
    Expiry,
    /// Getting the log's next pages ready for writers.
    Prepare,
    /// Freeing memory and mappings that no reader uses any more.
    Reclaim,
}

impl Queue {
    fn max_running(self) -> usize {
        match self {
            Self::Sync { .. } => 8,
            Self::Maintenance | Self::Following => 6,
            Self::Expiry | Self::Prepare => 2,
            Self::Reclaim => 1,
        }
    }

    /// How many runs younger than [`LONG_RUN`] may be active at once. Maintenance gets half of the cores, however many
    /// stores are waiting, so that the application keeps the rest.
    fn max_short_runs(self, cores: usize) -> usize {
        if self == Self::Maintenance { (cores / 2).max(1) } else { usize::MAX }
    }
}

/// A task's function. It returns the longest delay until its next run, or `None` to wait until it is woken. It must not
/// panic.
type Work = Box<dyn FnMut() -> Option<Duration> + Send>;

/// Work that runs when it is woken, on one thread at a time. Dropping it waits for a run that is under way.
pub struct Task(Waker);

#[derive(Clone, Copy)]
pub struct Waker {
    pool: &'static Pool,
    task: u64,
}

struct Pool {
    fork_generation: u32,
    cores: usize,
    /// Periodic work is aligned to this instant, so that many idle stores share one wake-up.
    origin: Instant,
    schedule: Lock<Schedule>,
    work_is_due: Condvar,
    run_has_ended: Condvar,
}

#[derive(Default)]
struct Schedule {
    tasks: BTreeMap<u64, Entry>,
    last_task: u64,
    /// Only the queues that have work waiting or running.
    queues: BTreeMap<Queue, Load>,
    /// The threads, by number. A thread exits when it finds that it is no longer listed.
    threads: BTreeMap<u64, Thread>,
    last_thread: u64,
    /// The last spare thread that exited. The next thread that exits joins it.
    departed: Option<Thread>,
    running: usize,
    grown_at: Option<Instant>,
}

struct Entry {
    queue: Queue,
    /// `None` while it runs.
    work: Option<Work>,
    due: Option<Instant>,
    is_dropped: bool,
}

#[derive(Default)]
struct Load {
    waiting: BTreeSet<(Instant, u64)>,
    /// When each run began, oldest first, with its task.
    running: Vec<(Instant, u64)>,
}

impl Task {
    pub fn new(queue: Queue, work: impl FnMut() -> Option<Duration> + Send + 'static) -> io::Result<Self> {
        let pool = Pool::of_this_process();
        let mut schedule = pool.schedule.lock();
        if schedule.threads.is_empty() {
            pool.add_thread(&mut schedule)?;
        }
        schedule.last_task += 1;
        let task = schedule.last_task;
        schedule.tasks.insert(task, Entry { queue, work: Some(Box::new(work)), due: None, is_dropped: false });
        Ok(Self(Waker { pool, task }))
    }

    pub fn waker(&self) -> Waker {
        self.0
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let Waker { pool, task } = self.0;
        if pool.fork_generation != fork::generation() {
            return;
        }
        about_to_wait();
        let mut schedule = pool.schedule.lock();
        schedule.unqueue(task);
        schedule.tasks.entry(task).and_modify(|entry| entry.is_dropped = true);
        let is_running = |schedule: &mut Schedule| schedule.tasks.get(&task).is_some_and(|entry| entry.work.is_none());
        let mut schedule = pool.run_has_ended.wait_while(schedule, is_running).unwrap_or_else(PoisonError::into_inner);
        let entry = schedule.tasks.remove(&task);
        let fresh =
            Schedule { last_task: schedule.last_task, last_thread: schedule.last_thread, ..Schedule::default() };
        let ended = schedule.tasks.is_empty().then(|| mem::replace(&mut *schedule, fresh));
        drop((schedule, entry));
        if let Some(Schedule { threads, departed, .. }) = ended {
            pool.work_is_due.notify_all();
            threads.into_values().chain(departed).for_each(Thread::join);
        }
    }
}

impl Waker {
    /// Schedules the task to run after `delay`, unless it is due sooner. Does nothing once the task is dropped.
    pub fn wake_after(&self, delay: Duration) {
        let due = Instant::now() + delay;
        let mut schedule = self.pool.schedule.lock();
        let is_next = schedule.schedule_no_later_than(self.task, due)
            && schedule.next(self.pool.cores).is_some_and(|next| next.1 == self.task);
        drop(schedule);
        if is_next {
            self.pool.work_is_due.notify_one();
        }
    }
}

impl Pool {
    fn of_this_process() -> &'static Self {
        static CURRENT: AtomicPtr<Pool> = AtomicPtr::new(ptr::null_mut());
        loop {
            let current = CURRENT.load(Acquire);
            // SAFETY: a pool that has been published is never freed.
            if let Some(pool) = unsafe { current.as_ref() }.filter(|pool| pool.fork_generation == fork::generation()) {
                return pool;
            }
            // After a fork, leak the parent's pool. A thread that does not exist in the child may hold its lock.
            let fresh = Box::into_raw(Box::new(Self {
                fork_generation: fork::generation(),
                cores: threads::cores(),
                origin: Instant::now(),
                schedule: Lock::default(),
                work_is_due: Condvar::new(),
                run_has_ended: Condvar::new(),
            }));
            if CURRENT.compare_exchange(current, fresh, AcqRel, Acquire).is_err() {
                // SAFETY: another thread was first, so nobody else has seen this box.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
    }

    fn add_thread(&'static self, schedule: &mut Schedule) -> io::Result<()> {
        schedule.last_thread += 1;
        let number = schedule.last_thread;
        schedule.grown_at = Some(Instant::now());
        schedule.threads.insert(number, threads::spawn(c"hashkv", move || self.serve(number))?);
        Ok(())
    }

    fn serve(&'static self, number: u64) {
        let max_threads = (sys::address_space_limit() / ADDRESS_SPACE_PER_THREAD).max(2) as usize;
        let mut schedule = self.schedule.lock();
        while schedule.threads.contains_key(&number) {
            let now = Instant::now();
            let free = schedule.threads.len() - schedule.running;
            let grown_at = schedule.grown_at.unwrap_or(now);
            // One thread must stay free to wait for timers, so the last free thread adds another before it runs a task.
            let must_grow = free == 1 && schedule.threads.len() < max_threads;
            let is_patient = must_grow && schedule.running > 0;
            let next = schedule
                .next(self.cores)
                .map(|(due, task)| (if is_patient { due.max(grown_at) + GROWTH_DELAY } else { due }, task));
            if let Some((_, task)) = next.filter(|&(start, _)| start <= now) {
                if must_grow {
                    // If no thread can be created, other work is only delayed.
                    let _ = self.add_thread(&mut schedule);
                }
                schedule = self.run(schedule, task);
            } else if free > 2 && now >= grown_at + LINGER {
                let own = schedule.threads.remove(&number);
                let earlier = mem::replace(&mut schedule.departed, own);
                drop(schedule);
                self.work_is_due.notify_one();
                if let Some(earlier) = earlier {
                    earlier.join();
                }
                return;
            } else {
                let until = next.map(|(start, _)| start).into_iter().chain((free > 2).then(|| grown_at + LINGER)).min();
                let timeout = until.map_or(Duration::from_secs(3_600), |until| until - now);
                schedule = self.work_is_due.wait_timeout(schedule, timeout).unwrap_or_else(PoisonError::into_inner).0;
            }
        }
    }

    fn run(&'static self, mut schedule: MutexGuard<'static, Schedule>, task: u64) -> MutexGuard<'static, Schedule> {
        schedule.unqueue(task);
        let Some((queue, mut work)) =
            schedule.tasks.get_mut(&task).and_then(|entry| Some((entry.queue, entry.work.take()?)))
        else {
            return schedule;
        };
        schedule.running += 1;
        schedule.change_load(queue, |load| load.running.push((Instant::now(), task)));
        drop(schedule);
        // This thread may have been the one that waited for the next timer, so wake another to take over.
        self.work_is_due.notify_one();

        let again = work().map(|delay| self.aligned_deadline(delay));

        let mut schedule = self.schedule.lock();
        schedule.running -= 1;
        schedule.change_load(queue, |load| load.running.retain(|run| run.1 != task));
        if let Some(entry) = schedule.tasks.get_mut(&task) {
            entry.work = Some(work);
            if entry.is_dropped {
                self.run_has_ended.notify_all();
            } else if let Some(due) = entry.due.take().into_iter().chain(again).min() {
                schedule.schedule_no_later_than(task, due);
            }
        }
        schedule
    }

    /// Returns the time `delay` from now, rounded down to a multiple of a quarter of `delay`. Tasks with the same delay
    /// then tend to wake together.
    fn aligned_deadline(&self, delay: Duration) -> Instant {
        let since_origin = self.origin.elapsed() + delay;
        let step = (delay.as_nanos() / 4).max(1);
        self.origin + since_origin - Duration::from_nanos((since_origin.as_nanos() % step) as u64)
    }
}

impl Schedule {
    /// Returns the start time and number of the next task to run, among the queues that are below their thread limit.
    fn next(&self, cores: usize) -> Option<(Instant, u64)> {
        let open = self.queues.iter().filter(|(queue, load)| load.running.len() < queue.max_running());
        let starts = open.filter_map(|(queue, load)| {
            let &(due, task) = load.waiting.first()?;
            let in_the_way = load.running.iter().nth_back(queue.max_short_runs(cores) - 1);
            Some((in_the_way.map_or(due, |&(began, _)| due.max(began + LONG_RUN)), task))
        });
        starts.min()
    }

    /// Schedules the task for `due`, unless it is dropped or already due by then. Returns whether it was rescheduled.
    fn schedule_no_later_than(&mut self, task: u64, due: Instant) -> bool {
        let is_sooner = |entry: &&mut Entry| !entry.is_dropped && entry.due.is_none_or(|earlier| due < earlier);
        let Some(entry) = self.tasks.get_mut(&task).filter(is_sooner) else { return false };
        let queue = entry.queue;
        let is_running = entry.work.is_none();
        let later = entry.due.replace(due);
        if !is_running {
            self.change_load(queue, |load| {
                if let Some(later) = later {
                    load.waiting.remove(&(later, task));
                }
                load.waiting.insert((due, task));
            });
        }
        true
    }

    fn unqueue(&mut self, task: u64) {
        if let Some((queue, due)) = self.tasks.get_mut(&task).and_then(|entry| Some((entry.queue, entry.due.take()?))) {
            self.change_load(queue, |load| _ = load.waiting.remove(&(due, task)));
        }
    }

    fn change_load(&mut self, queue: Queue, change: impl FnOnce(&mut Load)) {
        let load = self.queues.entry(queue).or_default();
        change(load);
        if load.running.is_empty() && load.waiting.is_empty() {
            self.queues.remove(&queue);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    const SOON: Duration = Duration::from_secs(60);

    #[test]
    fn a_task_runs_while_other_queues_are_stuck() {
        let (started, starts) = channel();
        let start_stuck_task = |_| {
            let ((release, released), started) = (channel::<()>(), started.clone());
            let work = move || started.send(()).ok().and(released.recv().ok()).and(None);
            let task = Task::new(Queue::Sync { device: u64::MAX }, work).unwrap();
            task.waker().wake_after(Duration::ZERO);
            (release, task)
        };
        let stuck: Vec<_> = (0..12).map(start_stuck_task).collect();
        (0..8).for_each(|_| starts.recv_timeout(SOON).unwrap());

        let (ran, runs) = channel();
        let task =
            Task::new(Queue::Sync { device: u64::MAX - 1 }, move || ran.send(()).ok().map(|()| GROWTH_DELAY)).unwrap();
        task.waker().wake_after(Duration::ZERO);
        (0..3).for_each(|_| runs.recv_timeout(SOON).unwrap());
        assert!(starts.try_recv().is_err(), "one queue took more than its share of threads");
        drop(stuck);
    }

    #[test]
    fn maintenance_takes_half_of_the_cores_unless_its_runs_are_long() {
        let (due, mut schedule) = (Instant::now(), Schedule::default());
        let (first, second) = (due + GROWTH_DELAY, due + 2 * GROWTH_DELAY);
        let load = || Load { waiting: [(due, 3)].into(), running: vec![(first, 1), (second, 2)] };
        schedule.queues.insert(Queue::Maintenance, load());
        let starts = [1, 2, 4, 6].map(|cores| schedule.next(cores).unwrap().0);
        assert_eq!(starts, [second + LONG_RUN, second + LONG_RUN, first + LONG_RUN, due]);
        schedule.queues.insert(Queue::Following, load());
        assert_eq!(schedule.next(1), Some((due, 3)));
    }

    #[test]
    fn an_earlier_wake_overrides_a_later_one_and_a_dropped_task_never_runs() {
        let (ran, runs) = channel();
        let task = Task::new(Queue::Sync { device: u64::MAX - 2 }, move || ran.send(()).ok().and(None)).unwrap();
        let waker = task.waker();
        [SOON * 9, Duration::ZERO].into_iter().for_each(|delay| waker.wake_after(delay));
        runs.recv_timeout(SOON).unwrap();
        drop(task);
        waker.wake_after(Duration::ZERO);
        assert!(runs.recv().is_err());
    }
}
