//! Threads for cryptography, hashing and disk writes, none of which may run on the async runtime.

use std::sync::mpsc;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use tokio::sync::oneshot;

/// Runs a job on the process's one thread pool, which has a thread per core.
///
/// The job must not hold a lock while it calls parallel code: a pool thread that waits picks up
/// other jobs, and one of them may want the same lock. Give such state to a [`Worker`].
pub async fn compute<R: Send + 'static>(job: impl FnOnce() -> R + Send + 'static) -> R {
    let (sender, receiver) = oneshot::channel();
    rayon::spawn(move || _ = sender.send(job()));
    match receiver.await {
        Ok(result) => result,
        // The job panicked, and rayon is aborting the process.
        Err(_) => std::future::pending().await,
    }
}

type Job<T> = Box<dyn FnOnce(&mut T) + Send>;

/// A thread that owns a value and runs jobs on it in turn. Jobs may use the thread pool.
///
/// Dropping it waits for the thread to drop the value, so a database in there is closed properly.
pub struct Worker<T> {
    // Fields drop in this order: closing the queue is what ends the thread.
    jobs: mpsc::Sender<Job<T>>,
    _thread: JoinOnDrop,
}

struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            _ = thread.join();
        }
    }
}

impl<T: Send + 'static> Worker<T> {
    /// Starts a thread called `name` that owns `value`.
    pub fn spawn(name: &str, mut value: T) -> Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job<T>>();
        let run = move || queue.into_iter().for_each(|job| job(&mut value));
        let thread = std::thread::Builder::new()
            .name(name.into())
            .spawn(run)
            .context("cannot start a thread")?;
        Ok(Self {
            jobs,
            _thread: JoinOnDrop(Some(thread)),
        })
    }

    /// Runs a job on the value, and returns its result. The job is skipped if this future is
    /// dropped before the job starts. Fails only if a job has panicked.
    pub async fn call<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R> {
        let (sender, receiver) = oneshot::channel();
        _ = self.jobs.send(Box::new(move |value| {
            if !sender.is_closed() {
                _ = sender.send(job(value));
            }
        }));
        receiver.await.context("a worker thread has stopped")
    }
}
