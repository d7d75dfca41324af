//! The clients, and the check that each gets exactly what was meant for it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::systems::{Recipient, System};

pub struct Audience {
    /// By which the system addresses each client.
    pub names: Vec<String>,
    pub progress: Arc<Progress>,
    _receivers: JoinSet<()>,
}

#[derive(Default)]
pub struct Progress {
    received: AtomicU64,
    awaited: AtomicU64,
    fault: OnceLock<Error>,
    changed: Notify,
}

impl Audience {
    pub async fn gather(system: &dyn System, size: usize) -> Result<Self> {
        let (mut names, progress, mut receivers) =
            (Vec::new(), Arc::new(Progress::default()), JoinSet::new());
        let mut logins = stream::iter(0..size)
            .map(|index| timeout(PATIENCE, system.connect(index)))
            .buffered(LOGINS_AT_ONCE);
        while let Some(login) = logins.next().await {
            let (name, mut client) = login??;
            let (mut checker, progress) =
                (Checker { own: names.len() as u32, next: [0; 2] }, progress.clone());
            names.push(name);
            receivers.spawn(async move {
                let mut on_body = |body: &[u8]| checker.check(body).map(|()| progress.count());
                let Err(error) = client.receive(&mut on_body).await;
                progress.fail(error);
            });
        }
        Ok(Self { names, progress, _receivers: receivers })
    }
}

impl Progress {
    pub fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    pub fn fail(&self, error: Error) {
        self.fault.get_or_init(|| error);
        self.changed.notify_one();
    }

    /// Waits for this many deliveries in all.
    pub async fn reaches(&self, total: u64) -> Result<()> {
        self.awaited.store(total, Ordering::Relaxed);
        loop {
            if let Some(fault) = self.fault.get() {
                bail!("{fault:#}");
            }
            if self.received() >= total {
                return Ok(());
            }
            timeout(PATIENCE, self.changed.notified())
                .await
                .map_err(|_| anyhow!("{} deliveries were lost", total - self.received()))?;
        }
    }

    fn count(&self) {
        if self.received.fetch_add(1, Ordering::Relaxed) + 1 == self.awaited.load(Ordering::Relaxed)
        {
            self.changed.notify_one();
        }
    }
}

/// A body says whom it is for, and its place among the messages for them.
pub fn body(recipient: Recipient, sequence: u32) -> Bytes {
    let recipient = match recipient {
        Recipient::One(index) => index as u32,
        Recipient::All => EVERYONE,
    };
    let mut body = format!("{recipient:08x}{sequence:08x}").into_bytes();
    body.resize(BODY_BYTES, b'.');
    body.into()
}

struct Checker {
    own: u32,
    /// The next sequence numbers of its own messages, and of those for everyone.
    next: [u32; 2],
}

impl Checker {
    fn check(&mut self, body: &[u8]) -> Result<()> {
        ensure!(body.len() == BODY_BYTES, "client {} got {} bytes", self.own, body.len());
        let number =
            |at: usize| anyhow::Ok(u32::from_str_radix(str::from_utf8(&body[at..at + 8])?, 16)?);
        let (recipient, sequence) = (number(0)?, number(8)?);
        ensure!(
            recipient == self.own || recipient == EVERYONE,
            "client {} got a message for {recipient}",
            self.own
        );
        let next = &mut self.next[usize::from(recipient == EVERYONE)];
        ensure!(sequence == *next, "client {} got message {sequence} in place of {next}", self.own);
        *next += 1;
        Ok(())
    }
}

pub const BODY_BYTES: usize = 128;
const EVERYONE: u32 = u32::MAX;
const LOGINS_AT_ONCE: usize = 64;
const PATIENCE: Duration = Duration::from_secs(15);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_a_repeat_or_a_strangers_message_fails_the_check() {
        let mut checker = Checker { own: 7, next: [0; 2] };
        let mut passes = |recipient, sequence| checker.check(&body(recipient, sequence)).is_ok();
        assert!(
            passes(Recipient::One(7), 0)
                && passes(Recipient::All, 0)
                && passes(Recipient::One(7), 1)
        );
        assert!(
            !passes(Recipient::One(7), 1)
                && !passes(Recipient::All, 2)
                && !passes(Recipient::One(8), 2)
        );
    }
}
