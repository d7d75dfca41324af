//! Checking passwords, more slowly for whoever has been getting them wrong.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::{sleep, sleep_until};
use trunkline_model::Address;
use trunkline_runtime::password::{self, Turn};

/// Failures count against an identity and a client's address together, so that a stranger cannot
/// lock the owner out.
pub(crate) struct Guard(Mutex<LruCache<(Address, IpAddr), Failures>>);

#[derive(Clone, Copy)]
struct Failures {
    count: u32,
    /// No attempt is looked at before this.
    free_at: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Right,
    Wrong,
    /// It was not looked at.
    Later,
}

impl Default for Guard {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }
}

impl Guard {
    pub(crate) async fn check(
        &self,
        identity: &Address,
        ip: IpAddr,
        offered: Vec<u8>,
        hash: Option<String>,
    ) -> Verdict {
        let (key, give_up_at) = ((identity.bare(), ip), Instant::now() + LONGEST_WAIT);
        // The look comes after the turn, so that guesses made together still count one by one.
        let turn = loop {
            let Ok(turn) = Turn::take().await else { return Verdict::Later };
            let free_at = self
                .0
                .lock()
                .get(&key)
                .map(|failures| failures.free_at)
                .filter(|&at| at > Instant::now());
            match free_at {
                None => break turn,
                Some(at) if at > give_up_at => return Verdict::Later,
                Some(at) => {
                    drop(turn);
                    sleep_until(at.into()).await;
                }
            }
        };
        let is_right = if offered.len() > password::MAX_BYTES {
            Ok(false)
        } else {
            turn.verify(offered, hash).await
        };
        match is_right {
            Ok(true) => {
                self.0.lock().remove(&key);
                Verdict::Right
            }
            Ok(false) => {
                sleep(self.count_failure(key)).await;
                Verdict::Wrong
            }
            Err(password::Busy) => Verdict::Later,
        }
    }

    fn count_failure(&self, key: (Address, IpAddr)) -> Duration {
        let (mut all, now) = (self.0.lock(), Instant::now());
        let count = all
            .get(&key)
            .filter(|failures| now < failures.free_at + FORGIVEN_AFTER)
            .map_or(0, |failures| failures.count)
            + 1;
        all.insert(key, Failures { count, free_at: now + penalty(count) });
        penalty(count)
    }
}

fn penalty(failures: u32) -> Duration {
    FIRST_PENALTY * (1 << (failures - 1).min(4))
}

const FIRST_PENALTY: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const FORGIVEN_AFTER: Duration = Duration::from_secs(600);
const REMEMBERED: usize = 100_000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_failure_doubles_the_wait_up_to_a_ceiling() {
        let (guard, key) = (Guard::default(), |last| {
            ("lime://a@b".parse().unwrap(), IpAddr::from([10, 0, 0, last]))
        });
        assert_eq!(
            [1, 1, 1, 2, 1, 1, 1].map(|last| guard.count_failure(key(last)).as_millis()),
            [250, 500, 1000, 250, 2000, 4000, 4000]
        );
    }
}
