//! What senders were told, what clients and consumers saw, and whether the two agree. It knows
//! nothing of the servers' insides.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use trunkline_client::api::Outcome;

#[derive(Default)]
pub struct Ledger {
    /// By message id.
    pub sends: Vec<Sent>,
    /// Each arrival of a message at a device, in order: the message's id, the device, and the number
    /// of the device's connection.
    pub arrivals: Vec<(usize, String, usize)>,
    /// By message id.
    pub posts: Vec<Posted>,
    /// Times in which a device was logged in and receiving, on one connection.
    pub stays: Vec<(String, Range<Instant>)>,
    /// The consumers' output.
    pub consumed: String,
    /// Times in which Redis itself lost writes.
    pub excused: Vec<Range<Instant>>,
}

#[derive(Clone, Debug)]
pub struct Sent {
    /// Sends that share this went through one `SendStream`, or one after another.
    pub sender: usize,
    pub target: String,
    pub is_stored: bool,
    pub wants_receipt: bool,
    pub began: Instant,
    /// `None` if the call failed.
    pub told: Option<(Outcome, Instant)>,
}

#[derive(Clone, Debug)]
pub struct Posted {
    pub client: String,
    pub acknowledged: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Audit {
    /// Message ids, by what is wrong.
    pub findings: BTreeMap<&'static str, Vec<usize>>,
    counts: BTreeMap<String, usize>,
}

pub const LOST: &str = "promised, and never received";
const LOST_POST: &str = "acknowledged, and never consumed";
const LOST_RECEIPT: &str = "no DELIVERED receipt";
const DENIED: &str = "received, though said not to be sent";
const FALSE_OFFLINE: &str = "said to be offline, though connected throughout";
const MISROUTED: &str = "misrouted";
const REORDERED: &str = "out of order";
const DOUBLED: &str = "repeated, where it may not be";

const IN_TRANSIT: Duration = Duration::from_secs(1);

impl Ledger {
    /// Promises made from `horizon` on are not yet held against anyone.
    pub fn audit(&self, horizon: Instant) -> Audit {
        let mut audit = Audit::default();
        let binds =
            |at: Instant| at < horizon && !self.excused.iter().any(|excused| excused.contains(&at));
        let received = self.audit_arrivals(&mut audit);
        let (consumed, receipts) = self.audit_events(&mut audit);

        for (id, sent) in self.sends.iter().enumerate() {
            audit.count(sent.told.map_or("sends whose call failed".into(), |(outcome, _)| {
                format!("sends {outcome:?}")
            }));
            match sent.told {
                Some((Outcome::Offline | Outcome::Rejected | Outcome::Unavailable, _)) => {
                    audit.expect(!received.contains(&id), DENIED, id)
                }
                Some((Outcome::Delivered, _)) => audit.expect(received.contains(&id), LOST, id),
                Some((Outcome::Stored, at)) if binds(at) => {
                    audit.expect(received.contains(&id), LOST, id);
                    audit.expect(!sent.wants_receipt || receipts.contains(&id), LOST_RECEIPT, id);
                }
                _ => {}
            }
            if let Some((Outcome::Offline, told_at)) = sent.told {
                // What a node wrote before it let go can arrive a while after.
                let covers = |stay: &Range<Instant>| {
                    stay.start < sent.began && told_at + IN_TRANSIT < stay.end
                };
                audit.expect(
                    !self.stays.iter().any(|(device, stay)| covers(stay) && *device == sent.target),
                    FALSE_OFFLINE,
                    id,
                );
            }
            audit.expect(!receipts.contains(&id) || received.contains(&id), LOST, id);
        }
        for (id, posted) in self.posts.iter().enumerate() {
            audit.count(
                if posted.acknowledged.is_some() {
                    "posts acknowledged"
                } else {
                    "posts not acknowledged"
                }
                .into(),
            );
            audit.expect(
                !posted.acknowledged.is_some_and(binds) || consumed.contains(&id),
                LOST_POST,
                id,
            );
        }
        audit
    }

    fn audit_arrivals(&self, audit: &mut Audit) -> HashSet<usize> {
        let (mut received, mut newest) = (HashSet::new(), HashMap::new());
        for (id, device, connection) in &self.arrivals {
            let sent = &self.sends[*id];
            audit.expect(sent.target == *device, MISROUTED, *id);
            if !received.insert(*id) {
                audit.count("repeats at clients".into());
                audit.expect(sent.is_stored, DOUBLED, *id);
            } else if matches!(
                sent.told,
                Some((Outcome::Sent | Outcome::Stored | Outcome::Delivered, _))
            ) {
                let last = newest.insert((sent.sender, device, connection, sent.is_stored), *id);
                // During a failover, one mailbox is for a moment two.
                let was_split =
                    |at| sent.is_stored && self.excused.iter().any(|excused| excused.contains(at));
                audit.expect(
                    last < Some(*id) || sent.told.as_ref().is_some_and(|(_, at)| was_split(at)),
                    REORDERED,
                    *id,
                );
            }
        }
        received
    }

    /// Returns the posts consumed, and the sends with a DELIVERED receipt.
    fn audit_events(&self, audit: &mut Audit) -> (HashSet<usize>, HashSet<usize>) {
        let (mut event_ids, mut receipts) = (HashMap::new(), HashSet::new());
        // A line without its newline is still being written.
        for line in self.consumed.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')) {
            let [kind, id, client, last] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("a consumer said {line:?}")
            };
            let id = id.parse::<usize>().unwrap();
            if kind == "receipt" {
                audit.expect(self.sends[id].target == client, MISROUTED, id);
                receipts.extend((last == "Delivered").then_some(id));
                continue;
            }
            audit.expect(self.posts[id].client == client, MISROUTED, id);
            if let Some(earlier) = event_ids.insert(id, last) {
                audit.count("repeats at consumers".into());
                audit.expect(earlier == last, DOUBLED, id);
            }
        }
        (event_ids.into_keys().collect(), receipts)
    }
}

impl Audit {
    pub fn total(&self, name: &str) -> usize {
        self.counts.get(name).copied().unwrap_or(0)
    }

    fn expect(&mut self, holds: bool, finding: &'static str, id: usize) {
        if !holds {
            self.findings.entry(finding).or_default().push(id);
        }
    }

    fn count(&mut self, name: String) {
        *self.counts.entry(name).or_default() += 1;
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.counts.iter().try_for_each(|(name, count)| writeln!(f, "{count:>9}  {name}"))?;
        self.findings.iter().try_for_each(|(finding, ids)| {
            writeln!(f, "{:>9}  WRONG: {finding}: {:?}", ids.len(), &ids[..ids.len().min(10)])
        })
    }
}

#[test]
fn each_kind_of_wrong_is_found() {
    let then = Instant::now();
    let sent = |outcome, wants_receipt| Sent {
        sender: 0,
        target: "a".into(),
        is_stored: outcome == Outcome::Stored,
        wants_receipt,
        began: then,
        told: Some((outcome, then)),
    };
    let (live, posted) =
        (sent(Outcome::Sent, false), Posted { client: "a".into(), acknowledged: Some(then) });
    let ledger = Ledger {
        sends: vec![
            sent(Outcome::Stored, false),
            sent(Outcome::Stored, true),
            sent(Outcome::Offline, false),
            live.clone(),
            live.clone(),
            live,
        ],
        arrivals: [(1, "a"), (1, "a"), (2, "a"), (3, "b"), (5, "a"), (4, "a"), (5, "a")]
            .map(|(id, device)| (id, device.into(), 0))
            .into(),
        posts: vec![posted.clone(), posted],
        consumed: "post 1 a e1\npost 1 a e2\npost 0 a".into(),
        excused: Vec::new(),
        stays: vec![("a".into(), then - IN_TRANSIT..then + 2 * IN_TRANSIT)],
    };
    let expected = [
        (LOST, vec![0]),
        (LOST_RECEIPT, vec![1]),
        (DENIED, vec![2]),
        (FALSE_OFFLINE, vec![2]),
        (MISROUTED, vec![3]),
        (REORDERED, vec![4]),
        (DOUBLED, vec![5, 1]),
        (LOST_POST, vec![0]),
    ];
    assert_eq!(ledger.audit(then + IN_TRANSIT).findings, expected.into());
}
