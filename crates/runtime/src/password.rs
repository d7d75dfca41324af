//! Argon2id, off the threads that serve connections.

use std::sync::LazyLock;
use std::time::Duration;

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

/// The right to work out one hash. Each takes 19 MiB, and they get half the cores at most.
pub struct Turn(SemaphorePermit<'static>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too many passwords are waiting to be hashed")]
pub struct Busy;

impl Turn {
    pub async fn take() -> Result<Self, Busy> {
        static TURNS: LazyLock<Semaphore> = LazyLock::new(|| {
            Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from).div_ceil(2))
        });
        timeout(WAIT, TURNS.acquire()).await.ok().and_then(Result::ok).map(Self).ok_or(Busy)
    }

    /// In the PHC format, which names its own parameters.
    pub async fn hash(self, password: Vec<u8>) -> Result<String, Busy> {
        self.run(move || Argon2::default().hash_password(&password).map(|hash| hash.to_string()))
            .await?
            .map_err(|_| Busy)
    }

    /// With no hash it takes just as long, so that the time does not show which accounts exist.
    pub async fn verify(self, password: Vec<u8>, hash: Option<String>) -> Result<bool, Busy> {
        self.run(move || match hash {
            Some(hash) => Argon2::default().verify_password(&password, hash.as_str()).is_ok(),
            None => {
                let _ = std::hint::black_box(Argon2::default().hash_password(&password));
                false
            }
        })
        .await
    }

    /// The turn lasts as long as the work, even if the caller gives up.
    async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Busy> {
        spawn_blocking(move || (work(), self.0).0).await.map_err(|_| Busy)
    }
}

/// The longest password or key.
pub const MAX_BYTES: usize = 1024;
const WAIT: Duration = Duration::from_secs(5);
