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
const PATIENCE: Duration = Duration::from_millis(8);
/// A run of maintenance that has taken this long no longer keeps another from starting.
const LONG_RUN: Duration = Duration::from_millis(500);
/// How long after the pool last grew its spare threads stay.
const LINGER: Duration = Duration::from_secs(5);
/// The C library may reserve 64 MiB of address space for each thread.
const ADDRESS_SPACE_PER_THREAD: u64 = 512 << 20;

/// A kind of work. Each has its own share of the threads, so none can keep another waiting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    Sync {
        device: u64,
    },
    Maintenance,
    /// The maintenance of a store that other processes write to, which must not fall behind them.
    Following,
    Expiry,
    Prefault,
}

impl Queue {
    fn max_running(self) -> usize {
        match self {
            Self::Sync { .. } => 8,
            Self::Maintenance | Self::Following => 6,
            Self::Expiry | Self::Prefault => 2,
        }
    }

    /// More maintenance than this would only take cores from the program, however many stores are waiting.
    fn max_short_runs(self, cores: usize) -> usize {
        if self == Self::Maintenance { (cores / 2).max(1) } else { usize::MAX }
    }
}

/// Returns after how long, at the latest, it wants to run again. It must not panic.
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
    /// Periodic work is lined up from here, so that many idle stores share one wake-up.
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
    /// By number. A thread that is not listed leaves.
    threads: BTreeMap<u64, Thread>,
    last_thread: u64,
    /// A spare thread that has left, for the next one that leaves to join.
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
    /// Has the task run after `delay`, unless it is due sooner. It does nothing once the task is dropped.
    pub fn wake_after(&self, delay: Duration) {
        let (due, mut schedule) = (Instant::now() + delay, self.pool.schedule.lock());
        let is_next =
            schedule.run_by(self.task, due) && schedule.next(self.pool.cores).is_some_and(|next| next.1 == self.task);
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
            // A parent's pool is left as it is: a thread that is not here may hold its lock.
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
            let (now, free) = (Instant::now(), schedule.threads.len() - schedule.running);
            let grown_at = schedule.grown_at.unwrap_or(now);
            // One thread stays free to watch the time, so the last one has to be replaced before it starts on a task.
            let must_grow = free == 1 && schedule.threads.len() < max_threads;
            let is_patient = must_grow && schedule.running > 0;
            let next = schedule
                .next(self.cores)
                .map(|(due, task)| (if is_patient { due.max(grown_at) + PATIENCE } else { due }, task));
            if let Some((_, task)) = next.filter(|&(start, _)| start <= now) {
                if must_grow {
                    // If the system has no thread to spare, the work only waits longer.
                    let _ = self.add_thread(&mut schedule);
                }
                schedule = self.run(schedule, task);
            } else if free > 2 && now >= grown_at + LINGER {
                let own = schedule.threads.remove(&number);
                let earlier = mem::replace(&mut schedule.departed, own);
                drop(schedule);
                self.work_is_due.notify_one();
                return earlier.into_iter().for_each(Thread::join);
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
        // This thread may have been the one that watched the time.
        self.work_is_due.notify_one();

        let again = work().map(|delay| self.lined_up(delay));

        let mut schedule = self.schedule.lock();
        schedule.running -= 1;
        schedule.change_load(queue, |load| load.running.retain(|run| run.1 != task));
        if let Some(entry) = schedule.tasks.get_mut(&task) {
            entry.work = Some(work);
            if entry.is_dropped {
                self.run_has_ended.notify_all();
            } else if let Some(due) = entry.due.take().into_iter().chain(again).min() {
                schedule.run_by(task, due);
            }
        }
        schedule
    }

    /// A time up to a quarter of `delay` early, which other tasks with that delay will choose too.
    fn lined_up(&self, delay: Duration) -> Instant {
        let (since_origin, step) = (self.origin.elapsed() + delay, (delay.as_nanos() / 4).max(1));
        self.origin + since_origin - Duration::from_nanos((since_origin.as_nanos() % step) as u64)
    }
}

impl Schedule {
    /// The task that may start first, of those whose queue may have another thread, and when.
    fn next(&self, cores: usize) -> Option<(Instant, u64)> {
        let open = self.queues.iter().filter(|(queue, load)| load.running.len() < queue.max_running());
        let starts = open.filter_map(|(queue, load)| {
            let &(due, task) = load.waiting.first()?;
            let in_the_way = load.running.iter().nth_back(queue.max_short_runs(cores) - 1);
            Some((in_the_way.map_or(due, |&(began, _)| due.max(began + LONG_RUN)), task))
        });
        starts.min()
    }

    /// Returns whether that is sooner than the task was due.
    fn run_by(&mut self, task: u64, due: Instant) -> bool {
        let is_sooner = |entry: &&mut Entry| !entry.is_dropped && entry.due.is_none_or(|earlier| due < earlier);
        let Some(entry) = self.tasks.get_mut(&task).filter(is_sooner) else { return false };
        let (queue, is_running, later) = (entry.queue, entry.work.is_none(), entry.due.replace(due));
        if !is_running {
            self.change_load(queue, |load| {
                later.inspect(|&later| _ = load.waiting.remove(&(later, task)));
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
            Task::new(Queue::Sync { device: u64::MAX - 1 }, move || ran.send(()).ok().map(|()| PATIENCE)).unwrap();
        task.waker().wake_after(Duration::ZERO);
        (0..3).for_each(|_| runs.recv_timeout(SOON).unwrap());
        assert!(starts.try_recv().is_err(), "one queue took more than its share of threads");
        drop(stuck);
    }

    #[test]
    fn maintenance_takes_half_of_the_cores_unless_its_runs_are_long() {
        let (due, mut schedule) = (Instant::now(), Schedule::default());
        let (first, second) = (due + PATIENCE, due + 2 * PATIENCE);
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
