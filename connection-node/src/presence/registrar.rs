//! Writes logins and their ends to the store: in order, and in batches that grow with the load.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;
use trunkline_model::Presence;
use trunkline_runtime::OutageLog;
use trunkline_store::{Claim, Registration};

use crate::Node;

pub(crate) struct Registrar {
    queue: mpsc::Sender<Write>,
    inbox: Mutex<mpsc::Receiver<Write>>,
    /// The store may list connections that have ended.
    pub(super) has_leftovers: AtomicBool,
}

enum Write {
    Register(Claim, oneshot::Sender<Registration>),
    Unregister(Presence),
    Flush(oneshot::Sender<()>),
}

impl Registrar {
    pub(crate) fn new() -> Self {
        let (queue, inbox) = mpsc::channel(QUEUE_LENGTH);
        Self { queue, inbox: Mutex::new(inbox), has_leftovers: AtomicBool::new(false) }
    }

    /// `None` if the store did not confirm it. It may have been written all the same.
    pub(super) async fn register(&self, claim: Claim) -> Option<Registration> {
        let (reply, registration) = oneshot::channel();
        self.queue.try_send(Write::Register(claim, reply)).ok()?;
        timeout(REGISTER_TIME, registration).await.ok()?.ok()
    }

    pub(super) fn unregister(&self, client: &Presence) {
        if self.queue.try_send(Write::Unregister(client.clone())).is_err() {
            self.has_leftovers.store(true, Ordering::Relaxed);
        }
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.queue.capacity() < QUEUE_LENGTH * 3 / 4
    }

    /// Waits for all that is queued. Returns whether the store is then free of leftovers.
    pub(crate) async fn flush(&self) -> bool {
        let (reply, flushed) = oneshot::channel();
        self.queue.send(Write::Flush(reply)).await.is_ok()
            && flushed.await.is_ok()
            && !self.has_leftovers.load(Ordering::Relaxed)
    }
}

pub(crate) async fn write_registrations(node: Arc<Node>) {
    let mut inbox = node.registrar.inbox.lock().await;
    let (mut writes, mut outage) = (Vec::new(), OutageLog::new("writing presence"));
    while inbox.recv_many(&mut writes, BATCH_LENGTH).await > 0 {
        let (mut claims, mut replies, mut ended, mut flushes) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for write in writes.drain(..) {
            match write {
                // A login that has given up must not displace a connection that works.
                Write::Register(_, reply) if reply.is_closed() => {}
                Write::Register(claim, reply) => {
                    claims.push(claim);
                    replies.push(reply);
                }
                Write::Unregister(client) => ended.push(client),
                Write::Flush(reply) => flushes.push(reply),
            }
        }
        for (result, reply) in node.store.register(&claims).await.into_iter().zip(replies) {
            if let Some(registration) = outage.observe(result) {
                // If the login has gone, its removal is in the queue.
                let _ = reply.send(registration);
            }
        }
        if !ended.is_empty() && outage.observe(node.store.unregister(&ended).await).is_none() {
            node.registrar.has_leftovers.store(true, Ordering::Relaxed);
        }
        for reply in flushes {
            let _ = reply.send(());
        }
    }
}

const QUEUE_LENGTH: usize = 65_536;
const BATCH_LENGTH: usize = 256;
const REGISTER_TIME: Duration = Duration::from_secs(3);
