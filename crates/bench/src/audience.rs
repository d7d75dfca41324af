//! The clients, and the check that each message arrives once, in order, where it was meant to.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::client::{Client, Heard};
use crate::systems::System;

pub struct Audience {
    pub names: Arc<[String]>,
    pub progress: Arc<Progress>,
    pub orders: Arc<[mpsc::UnboundedSender<Order>]>,
    _clients: JoinSet<()>,
}

/// What a client is to send.
pub enum Order {
    Message { to: Option<String>, body: Bytes },
    Ping,
}

#[derive(Clone, Copy)]
pub enum Recipient {
    One(usize),
    All,
}

#[derive(Default)]
pub struct Progress {
    received: AtomicU64,
    awaited: AtomicU64,
    /// Each client's next sequence number.
    next: Mutex<Vec<u32>>,
    /// In microseconds, while they are being measured.
    pub latencies: Mutex<Option<Histogram<u64>>>,
    fault: OnceLock<Error>,
    changed: Notify,
}

impl Audience {
    pub async fn gather(system: &dyn System, size: usize) -> Result<Self> {
        let (progress, mut clients) = (Arc::new(Progress::default()), JoinSet::new());
        let (mut names, mut orders) = (Vec::new(), Vec::new());
        let mut logins = stream::iter(0..size)
            .map(|index| timeout(PATIENCE, system.connect(index)))
            .buffered(LOGINS_AT_ONCE);
        while let Some(login) = logins.next().await {
            let (client, index, progress) = (login??, names.len(), progress.clone());
            #[expect(clippy::disallowed_methods, reason = "the messages in flight are the limit")]
            let (sender, receiver) = mpsc::unbounded_channel();
            names.push(client.name.clone());
            orders.push(sender);
            clients.spawn(async move {
                let Err(error) = attend(client, index, receiver, &progress).await;
                progress.fail(error);
            });
        }
        Ok(Self { names: names.into(), progress, orders: orders.into(), _clients: clients })
    }
}

async fn attend(
    mut client: Client,
    index: usize,
    mut orders: mpsc::UnboundedReceiver<Order>,
    progress: &Progress,
) -> Result<Infallible> {
    let mut heard = Heard::default();
    loop {
        tokio::select! {
            biased;
            frame = client.socket.next() => client.dialect.read(frame?, &mut heard)?,
            Some(order) = orders.recv() => heard.answers.push(match order {
                Order::Message { to, body } => client.dialect.write(to.as_deref(), &body)?,
                Order::Ping => client.dialect.ping(),
            }),
        }
        heard.bodies.drain(..).try_for_each(|body| progress.arrive(Some(index), &body))?;
        if !heard.answers.is_empty() {
            client.socket.send(heard.answers.drain(..)).await?;
        }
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

    /// Counts a body that has reached this client, or the service.
    pub fn arrive(&self, at: Option<usize>, body: &[u8]) -> Result<()> {
        let field = |index: usize| {
            let digits = body
                .get(BODY_START.len() + 8 * index..)
                .and_then(|rest| rest.get(..8))
                .context("a body is cut short")?;
            anyhow::Ok(u32::from_str_radix(str::from_utf8(digits)?, 16)?)
        };
        let (recipient, sequence, length) = (field(0)?, field(1)?, field(2)?);
        let client = at.unwrap_or(recipient as usize);
        ensure!(
            body.len() == length as usize,
            "client {client} got {} of {length} bytes",
            body.len()
        );
        ensure!(
            [client as u32, EVERYONE].contains(&recipient),
            "client {client} got a message for {recipient}"
        );
        let mut next = self.next.lock();
        if next.len() <= client {
            next.resize(client + 1, 0);
        }
        ensure!(
            sequence == next[client],
            "client {client} got message {sequence} in place of {}",
            next[client]
        );
        next[client] += 1;
        if let Some(latencies) = &mut *self.latencies.lock() {
            latencies.record(micros().wrapping_sub(field(3)?).into())?;
        }
        if self.received.fetch_add(1, Ordering::Relaxed) + 1 == self.awaited.load(Ordering::Relaxed)
        {
            self.changed.notify_one();
        }
        Ok(())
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
}

/// A JSON object, which every protocol can carry. It says whom it is for, its place among the messages
/// for them, its length, and when it was made.
pub fn body(recipient: Recipient, sequence: u32, bytes: usize) -> Bytes {
    let recipient = match recipient {
        Recipient::One(index) => index as u32,
        Recipient::All => EVERYONE,
    };
    let mut body = format!("{BODY_START}{recipient:08x}{sequence:08x}{bytes:08x}{:08x}", micros())
        .into_bytes();
    body.resize(bytes - BODY_END.len(), b'.');
    body.extend_from_slice(BODY_END.as_bytes());
    body.into()
}

/// The body in a frame of any protocol, if it has one.
pub fn body_in(frame: &Bytes) -> Option<Bytes> {
    let start = crate::client::find(frame, BODY_START)?;
    let length = frame[start..].iter().position(|&byte| byte == b'}')? + 1;
    Some(frame.slice(start..start + length))
}

fn micros() -> u32 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as u32
}

const BODY_START: &str = "{\"b\":\"";
const BODY_END: &str = "\"}";
const EVERYONE: u32 = u32::MAX;
const LOGINS_AT_ONCE: usize = 64;
pub const PATIENCE: Duration = Duration::from_secs(30);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_a_repeat_or_a_strangers_message_fails_the_check() {
        let progress = Progress::default();
        let passes =
            |recipient, sequence| progress.arrive(Some(7), &body(recipient, sequence, 128)).is_ok();
        assert!(passes(Recipient::One(7), 0) && passes(Recipient::All, 1));
        assert!(
            !passes(Recipient::One(7), 1)
                && !passes(Recipient::All, 3)
                && !passes(Recipient::One(8), 2)
        );
        assert!(progress.arrive(Some(7), &body(Recipient::All, 2, 128)[..127]).is_err());
    }
}
