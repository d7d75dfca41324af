//! The node's lease, and putting the store right when it has lost something.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use trunkline_protocols::{Close, CloseCause};
use trunkline_runtime::OutageLog;
use trunkline_store::{Registration, StoreError, Term};

use crate::Node;
use crate::client::{Client, Standing};

#[derive(Default)]
pub(crate) struct Lease {
    terms: Mutex<Terms>,
    held: AtomicBool,
    first_held: OnceLock<Instant>,
    /// Evictions or wake-ups may have been missed.
    in_doubt: AtomicBool,
    renew_now: Notify,
    repair_now: Notify,
}

#[derive(Clone, Copy, Default)]
struct Terms {
    current: Option<Term>,
    /// The last in which every client was published.
    published: Option<Term>,
}

impl Lease {
    /// Whether the last renewal worked.
    pub(crate) fn is_held(&self) -> bool {
        self.held.load(Ordering::Relaxed)
    }

    /// Whether it was first taken at least this long ago.
    pub(crate) fn is_older_than(&self, age: Duration) -> bool {
        self.first_held.get().is_some_and(|at| at.elapsed() >= age)
    }

    /// Has every client checked against the store.
    pub(crate) fn recheck_clients(&self) {
        self.in_doubt.store(true, Ordering::Relaxed);
        self.repair_now.notify_one();
    }
}

pub(crate) async fn keep_lease(node: Arc<Node>) {
    // Apart, because a repair can take longer than a lease lasts.
    tokio::join!(renew(&node), repair(&node));
}

async fn renew(node: &Node) {
    let (lease, duration) = (&node.lease, node.config.limits.get().lease);
    let mut outage = OutageLog::new("renewing the lease");
    loop {
        let published = lease.terms.lock().published;
        let term = outage.observe(node.store.renew(&node.config.id, duration, published).await);
        lease.held.store(term.is_some(), Ordering::Relaxed);
        node.metrics.store_up.set(term.is_some().into());
        if term.is_some() {
            lease.terms.lock().current = term;
            lease.first_held.get_or_init(Instant::now);
            lease.repair_now.notify_one();
        }
        let _ = timeout(
            if term.is_some() { duration / 3 } else { RETRY_PAUSE },
            lease.renew_now.notified(),
        )
        .await;
    }
}

async fn repair(node: &Node) {
    let (lease, has_leftovers) = (&node.lease, &node.registrar.has_leftovers);
    let mut outage = OutageLog::new("restoring presence");
    loop {
        lease.repair_now.notified().await;
        let Terms { current, published } = *lease.terms.lock();
        if lease.in_doubt.swap(false, Ordering::Relaxed) || current != published {
            // A client that leaves while it is being published can be written after its removal.
            has_leftovers.store(true, Ordering::Relaxed);
            if outage.observe(republish(node).await).is_none() {
                lease.in_doubt.store(true, Ordering::Relaxed);
                continue;
            }
            lease.terms.lock().published = current;
            lease.renew_now.notify_one();
        }
        if has_leftovers.swap(false, Ordering::Relaxed)
            && outage.observe(sweep(node).await).is_none()
        {
            has_leftovers.store(true, Ordering::Relaxed);
        }
    }
}

/// Writes every client again with the fence that it has. Those that have meanwhile lost their address
/// or been revoked are closed, and those with mail are woken.
async fn republish(node: &Node) -> Result<(), StoreError> {
    for clients in node.registry.snapshot().chunks(CHUNK) {
        // A login under way may have been written just before the store lost it.
        while clients.iter().any(|client| matches!(client.standing(), Standing::Pending { .. })) {
            sleep(Duration::from_millis(10)).await;
        }
        let claim = |client: &Arc<Client>| Some((client.clone(), client.claim()?));
        let (owners, claims): (Vec<_>, Vec<_>) = clients.iter().filter_map(claim).unzip();
        for (client, registration) in owners.iter().zip(node.store.register(&claims).await) {
            match registration? {
                Registration::Lost { to } => node.evict(&client.presence.address, to),
                // Only a login can be.
                Registration::Crowded => {}
                Registration::Revoked => {
                    node.retire(
                        client,
                        Some(Close::new(CloseCause::Disconnected, "the credentials are revoked")),
                    );
                }
                Registration::Won { fence, displaced, has_news } => {
                    // Another node published its older connection first, and believes that it won.
                    if !displaced.is_empty() {
                        drop(node.links.announce_arrival(client, fence, &displaced));
                    }
                    if has_news {
                        client.wake();
                    }
                }
            }
        }
    }
    Ok(())
}

/// Removes what the store lists for this node and the node no longer has.
async fn sweep(node: &Node) -> Result<(), StoreError> {
    let mut after = None;
    loop {
        let mut listed = node.store.clients_of(&node.config.id, "", after.as_ref(), CHUNK).await?;
        let Some(last) = listed.last() else { return Ok(()) };
        let last = last.address.clone();
        listed.retain(|listed| {
            !node.registry.at(&listed.address).iter().any(|client| client.presence == *listed)
        });
        // The page may have ended among several entries for one address, so it is read until clean.
        if listed.is_empty() {
            after = Some(last);
        } else {
            node.store.unregister(&listed).await?;
        }
    }
}

const CHUNK: usize = 512;
const RETRY_PAUSE: Duration = Duration::from_millis(250);
