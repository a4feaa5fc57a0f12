//! Runs blocking jobs, such as database reads and state replays, off the async runtime and off the
//! chain's thread.

use std::sync::Arc;

use anyhow::Result;
use tokio::sync::Semaphore;

const THREADS: usize = 2;
/// The most jobs that run or wait.
const MAX_JOBS: usize = 256;

/// The executor's queue is full.
#[derive(Debug, thiserror::Error)]
#[error("the node has {MAX_JOBS} requests for its history in hand")]
pub(crate) struct Busy;

/// A bounded queue of jobs for a few blocking threads.
pub(crate) struct BlockingExecutor {
    threads: Arc<Semaphore>,
    jobs: Semaphore,
}

impl Default for BlockingExecutor {
    fn default() -> Self {
        Self {
            threads: Arc::new(Semaphore::new(THREADS)),
            jobs: Semaphore::new(MAX_JOBS),
        }
    }
}

impl BlockingExecutor {
    /// Runs `job`, or fails at once with [`Busy`].
    pub(crate) async fn run<R: Send + 'static>(
        &self,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> Result<R> {
        let _job_permit = self.jobs.try_acquire().map_err(|_| Busy)?;
        let thread = self.threads.clone().acquire_owned().await?;
        // The job holds the permit, because it keeps running if its caller is cancelled.
        let task = tokio::task::spawn_blocking(move || {
            let _thread = thread;
            job()
        });
        Ok(task.await?)
    }

    /// Like [`Self::run`], but gives the job its own rayon pool with a quarter of the cores. On the
    /// global pool its parallel work would delay block signature checks.
    pub(crate) async fn run_isolated<R: Send + 'static>(
        &self,
        job: impl FnOnce() -> R + Send + 'static,
    ) -> Result<R> {
        // Jobs must not share a pool: a waiting rayon thread could steal a job that needs a lock
        // that the thread already holds.
        let pool = || {
            rayon::ThreadPoolBuilder::new()
                .num_threads(rayon::current_num_threads().div_ceil(4))
                .build()
        };
        Ok(self
            .run(move || pool().map(|pool| pool.install(job)))
            .await??)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_job_past_the_limit_is_refused_at_once_and_the_others_are_done() {
        let executor = BlockingExecutor::default();
        let threads = executor.threads.try_acquire_many(THREADS as u32).unwrap();
        let mut waiting =
            Vec::from_iter((0..MAX_JOBS).map(|number| Box::pin(executor.run(move || number))));
        assert!(waiting.iter_mut().all(|job| job.now_or_never().is_none()));
        assert!(
            executor
                .run(|| ())
                .now_or_never()
                .unwrap()
                .unwrap_err()
                .is::<Busy>()
        );
        drop(threads);
        assert_eq!(
            futures::future::try_join_all(waiting).await.unwrap(),
            Vec::from_iter(0..MAX_JOBS)
        );
        assert_eq!(executor.run(|| 7).await.unwrap(), 7);
    }

    #[tokio::test]
    async fn an_isolated_job_needs_no_thread_of_the_shared_pool() {
        let threads = || (std::thread::current().id(), rayon::current_num_threads());
        let shared = rayon::broadcast(|_| std::thread::current().id());
        let (own, count) = BlockingExecutor::default()
            .run_isolated(move || rayon::join(threads, threads).1)
            .await
            .unwrap();
        assert!(!shared.contains(&own));
        assert_eq!(count, shared.len().div_ceil(4));
    }
}
