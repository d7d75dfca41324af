//! Who is let in: the limits on sockets that have yet to log in, and on how fast they come.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::Node;
use crate::pace::Pace;

pub(crate) struct Door {
    pending: AtomicUsize,
    logins: Mutex<Pace>,
    networks: Mutex<LruCache<IpAddr, Network>>,
}

/// What one client address has been doing.
struct Network {
    pending: usize,
    logins: Pace,
    enrolments: Pace,
}

/// A socket's place among those that have yet to log in. Dropping it gives the place up.
pub(crate) struct Pass {
    node: Arc<Node>,
    pub(crate) ip: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Barrier {
    Descriptors,
    Pending,
    AddressPending,
    LoginRate,
    AddressLoginRate,
    Overload,
}

/// Why a client is turned away, and how long it should stay away.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Refusal {
    pub(crate) barrier: Barrier,
    pub(crate) retry_seconds: u64,
}

impl Default for Door {
    fn default() -> Self {
        Self {
            pending: AtomicUsize::new(0),
            logins: Pace::new(Instant::now()).into(),
            networks: LruCache::new(REMEMBERED).into(),
        }
    }
}

impl Door {
    pub(crate) fn pending(&self) -> usize {
        self.pending.load(Ordering::Relaxed)
    }

    /// Loopback is exempt. One subscriber has a whole IPv6 /64, so that counts as one address.
    fn with_network<T>(&self, ip: IpAddr, act: impl FnOnce(&mut Network) -> T) -> Option<T> {
        let key = match ip {
            _ if ip.is_loopback() => return None,
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            IpAddr::V4(_) => ip,
        };
        let mut networks = self.networks.lock();
        if !networks.contains_key(&key) {
            let pace = Pace::new(Instant::now());
            networks.insert(key, Network { pending: 0, logins: pace, enrolments: pace });
        }
        networks.get_mut(&key).map(act)
    }
}

impl Node {
    /// For a socket that has just been accepted.
    pub(crate) fn issue_pass(self: &Arc<Self>, ip: IpAddr) -> Result<Pass, Refusal> {
        let (door, limits) = (&self.door, self.config.limits.get());
        let pending = door.pending.fetch_add(1, Ordering::Relaxed) + 1;
        let from_address = door.with_network(ip, |network| {
            network.pending += 1;
            network.pending
        });
        let pass = Pass { node: self.clone(), ip };
        let sockets = pending + usize::try_from(self.metrics.open_clients.get()).unwrap_or(0);
        let barrier = match () {
            () if from_address > Some(limits.address_pending) => Barrier::AddressPending,
            () if pending > limits.pending => Barrier::Pending,
            () if sockets > self.config.max_sockets => Barrier::Descriptors,
            () => return Ok(pass),
        };
        Err(self.refuse(barrier, Duration::ZERO))
    }

    /// For a request to log in, before any credential is looked at.
    pub(crate) fn admit_attempt(&self, ip: IpAddr) -> Result<(), Refusal> {
        let (limits, now) = (self.config.limits.get(), Instant::now());
        if self.uplink.bytes() > limits.held_bytes / 2 || self.registrar.is_behind() {
            return Err(self.refuse(Barrier::Overload, OVERLOAD_PAUSE));
        }
        // An address that is over its own rate spends none of the node's.
        let own = self
            .door
            .with_network(ip, |network| network.logins.admit(limits.address_login_rate, now));
        own.transpose().map_err(|wait| self.refuse(Barrier::AddressLoginRate, wait))?;
        let shared = self.door.logins.lock().admit(limits.login_rate, now);
        shared.map_err(|wait| self.refuse(Barrier::LoginRate, wait))
    }

    /// For a new device or guest.
    pub(crate) fn may_enrol(&self, ip: IpAddr) -> bool {
        let (rate, now) = (self.config.limits.get().enrolment_rate, Instant::now());
        self.door.with_network(ip, |network| network.enrolments.admit(rate, now).is_ok())
            != Some(false)
    }

    /// The hint is spread, so that those who came together do not return together.
    fn refuse(&self, barrier: Barrier, wait: Duration) -> Refusal {
        self.metrics.turned_away.get_or_create(&[("limit", barrier.name())]).inc();
        Refusal { barrier, retry_seconds: wait.as_secs() + rand::random_range(1..=3) }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let door = &self.node.door;
        door.pending.fetch_sub(1, Ordering::Relaxed);
        door.with_network(self.ip, |network| network.pending = network.pending.saturating_sub(1));
    }
}

impl Barrier {
    pub(crate) const ALL: [Self; 6] = [
        Self::Descriptors,
        Self::Pending,
        Self::AddressPending,
        Self::LoginRate,
        Self::AddressLoginRate,
        Self::Overload,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Descriptors => "descriptors",
            Self::Pending => "max-pending",
            Self::AddressPending => "max-address-pending",
            Self::LoginRate => "max-login-rate",
            Self::AddressLoginRate => "max-address-login-rate",
            Self::Overload => "overload",
        }
    }

    /// Whether it is this client's address that has done too much.
    pub(crate) fn is_personal(self) -> bool {
        matches!(self, Self::AddressPending | Self::AddressLoginRate)
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "turned away by a limit ({}); try again in {} s",
            self.barrier.name(),
            self.retry_seconds
        )
    }
}

const REMEMBERED: usize = 100_000;
const OVERLOAD_PAUSE: Duration = Duration::from_secs(2);
