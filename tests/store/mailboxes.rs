//! Mailboxes and receipts.

use std::time::{Duration, SystemTime};

use trunkline_model::{ConnectionId, Limits, Message, Outcome, Presence};
use trunkline_store::Placement::{Full, Repeated, Stored};
use trunkline_store::{
    Claim, Deposit, Letter, MailState, Placement, Receipt, Registration, Sender, Store, Window,
};

use super::{address, contract, service};
use crate::rig::{HOUR, only, until};

contract!(
    letters_stay_in_order_until_confirmed,
    an_id_is_stored_once_even_after_its_confirmation,
    a_full_mailbox_refuses_and_evicts_nothing,
    a_senders_letters_count_against_it_until_refunded_or_expired,
    an_identitys_mail_goes_to_whichever_instance_confirms_it,
    a_deposit_and_a_login_cannot_miss_each_other,
    a_receipt_comes_due_on_confirmation_or_expiry,
    a_receipt_is_handed_out_until_it_is_discarded,
);

const BOX: &str = "pcp://host/a";
const ALL: Window = Window { after: 0, count: 99, bytes: 1 << 20 };
const INSTANT: Duration = Duration::from_millis(1);

fn letter(mailbox: &str, id: &str) -> Deposit {
    let message = Message {
        id: id.into(),
        service: "Shop".into(),
        body: vec![0xff; 1000].into(),
        ..Message::default()
    };
    Deposit {
        mailbox: address(mailbox),
        via_identity: false,
        message,
        ttl: HOUR,
        wants_receipt: false,
    }
}

async fn deposit(store: &dyn Store, deposits: &[Deposit]) -> Vec<Placement> {
    store.deposit(deposits, &Limits::DEFAULT).await.unwrap().placements
}

async fn read(
    store: &dyn Store,
    client: &str,
    confirmed: &[Letter],
    window: Window,
) -> Vec<Letter> {
    let confirmed: Vec<_> = confirmed.iter().map(|letter| letter.id.clone()).collect();
    store.exchange(&address(client), &confirmed, window).await.unwrap()
}

fn ids(letters: &[Letter]) -> String {
    letters.iter().map(|letter| letter.message.id.as_str()).collect()
}

async fn state(store: &dyn Store, deposit: &Deposit) -> MailState {
    store.mail_state(&deposit.mailbox, &deposit.message).await.unwrap()
}

async fn next_receipt(store: &dyn Store, hold: Duration) -> Receipt {
    let mut due = Vec::new();
    until(async || {
        due = store.due_receipts(9, hold).await.unwrap();
        !due.is_empty()
    })
    .await;
    only(due)
}

async fn letters_stay_in_order_until_confirmed(store: &dyn Store) {
    deposit(store, &["a", "b", "c", "d"].map(|id| letter(BOX, id))).await;
    let all = read(store, BOX, &[], ALL).await;
    assert_eq!((ids(&all), &all[0].message), ("abcd".into(), &letter(BOX, "a").message));

    assert_eq!(
        ids(&read(store, BOX, &[], Window { after: all[0].id.position, count: 2, ..ALL }).await),
        "bc"
    );
    assert_eq!(ids(&read(store, BOX, &[], Window { bytes: 1500, ..ALL }).await), "ab");
    assert_eq!(read(store, BOX, &all[1..3], Window::default()).await, []);
    assert_eq!(ids(&read(store, BOX, &all[1..2], ALL).await), "ad");
    assert_eq!(read(store, "pcp://host/other", &[], ALL).await, []);
}

async fn an_id_is_stored_once_even_after_its_confirmation(store: &dyn Store) {
    let (first, mut other_service) = (letter(BOX, "a"), letter(BOX, "a"));
    other_service.message.service = "bank".into();
    assert_eq!(state(store, &first).await, MailState::Unknown);
    assert_eq!(
        deposit(store, &[first.clone(), first.clone(), other_service, letter("pcp://host/b", "a")])
            .await,
        [Stored, Repeated, Stored, Stored]
    );
    assert_eq!(state(store, &first).await, MailState::Waiting);

    read(store, BOX, &read(store, BOX, &[], ALL).await, ALL).await;
    assert_eq!(
        (state(store, &first).await, deposit(store, &[first]).await),
        (MailState::Delivered, vec![Repeated])
    );
    assert_eq!(read(store, BOX, &[], ALL).await, []);
}

async fn a_full_mailbox_refuses_and_evicts_nothing(store: &dyn Store) {
    let brief = Deposit { ttl: INSTANT, ..letter(BOX, "x") };
    deposit(store, &[letter(BOX, "a"), brief.clone()]).await;
    until(async || state(store, &brief).await == MailState::Unknown).await;

    let two = Limits { mailbox_messages: 2, ..Limits::DEFAULT };
    let more = [letter(BOX, "b"), letter(BOX, "c"), letter("pcp://host/other", "c")];
    assert_eq!(store.deposit(&more, &two).await.unwrap().placements, [Stored, Full, Stored]);
    let small = Limits { mailbox_bytes: 3500, ..Limits::DEFAULT };
    assert_eq!(
        store.deposit(&[letter(BOX, "c"), letter(BOX, "d")], &small).await.unwrap().placements,
        [Stored, Full]
    );
    assert_eq!(ids(&read(store, BOX, &[], ALL).await), "abc");
}

async fn an_identitys_mail_goes_to_whichever_instance_confirms_it(store: &dyn Store) {
    let via_identity = |mailbox, id| Deposit { via_identity: true, ..letter(mailbox, id) };
    deposit(
        store,
        &[
            letter(BOX, "a"),
            letter("pcp://host", "b"),
            via_identity(BOX, "c"),
            via_identity("pcp://host/b", "c"),
        ],
    )
    .await;
    assert_eq!(
        deposit(store, &[via_identity(BOX, "b"), letter("pcp://host", "c")]).await,
        [Repeated, Repeated]
    );

    let first = read(store, BOX, &[], ALL).await;
    assert_eq!(
        (ids(&first), ids(&read(store, "pcp://host/b", &[], ALL).await)),
        ("abc".into(), "bc".into())
    );
    read(store, BOX, &first, ALL).await;
    assert_eq!(ids(&read(store, "pcp://host/b", &[], ALL).await), "c");
}

async fn a_deposit_and_a_login_cannot_miss_each_other(store: &dyn Store) {
    let connection = ConnectionId { node: "n".parse().unwrap(), serial: 1 };
    let claim = [Claim {
        client: Presence {
            address: address(BOX),
            connection,
            connected_at: SystemTime::now(),
            ip: None,
        },
        fence: None,
        issued_at: None,
        yields: false,
        most_connections: 1,
        reception: Default::default(),
    }];
    let has_news = async || {
        matches!(only(store.register(&claim).await), Ok(Registration::Won { has_news: true, .. }))
    };
    assert!(!has_news().await);
    let deposited = store.deposit(&[letter("pcp://host", "a")], &Limits::DEFAULT).await.unwrap();
    assert_eq!((only(deposited.routes).address, deposited.depth), (address(BOX), 1));
    assert!(has_news().await);
    read(store, BOX, &read(store, BOX, &[], ALL).await, ALL).await;
    assert!(!has_news().await);
}

async fn a_receipt_comes_due_on_confirmation_or_expiry(store: &dyn Store) {
    let wanted = |id, ttl| Deposit { wants_receipt: true, ttl, ..letter("pcp://host", id) };
    deposit(
        store,
        &[
            wanted("kept waiting", HOUR),
            wanted("kept waiting", INSTANT),
            wanted("too\0late", INSTANT),
        ],
    )
    .await;
    let expired = next_receipt(store, HOUR).await;
    assert_eq!(
        (&expired.sender, expired.message_id.as_str(), expired.outcome),
        (&Sender::Service(service("shop")), "too\0late", Outcome::Expired)
    );

    read(store, BOX, &read(store, BOX, &[], ALL).await, ALL).await;
    let delivered = next_receipt(store, HOUR).await;
    assert_eq!(
        (delivered.id.client, delivered.message_id.as_str(), delivered.outcome),
        (address("pcp://host"), "kept waiting", Outcome::Delivered)
    );
}

async fn a_receipt_is_handed_out_until_it_is_discarded(store: &dyn Store) {
    let message = letter(BOX, "live").message;
    let id = store.open_receipt(&address(BOX), &message, INSTANT).await.unwrap();
    let first = next_receipt(store, INSTANT).await;
    store.mark_delivered(&id).await.unwrap();
    assert_eq!(
        (first.outcome, next_receipt(store, INSTANT).await),
        (Outcome::Expired, first),
        "a fate never changes"
    );
    store.discard_receipt(&id).await.unwrap();

    let id = store.open_receipt(&address(BOX), &message, HOUR).await.unwrap();
    store.mark_delivered(&id).await.unwrap();
    let delivered = next_receipt(store, HOUR).await;
    assert_eq!(
        (delivered.id, delivered.outcome, store.due_receipts(9, HOUR).await),
        (id, Outcome::Delivered, Ok(vec![]))
    );
}

async fn a_senders_letters_count_against_it_until_refunded_or_expired(store: &dyn Store) {
    let letter = |sender, id| trunkline_store::Charge::new(&address(sender), &address(BOX), id);
    let charge =
        async |sender, id, ttl| store.charge(&letter(sender, id), 40, ttl, 100).await.unwrap();
    assert!(charge("pcp://a/1", "1", HOUR).await && charge("pcp://a/2", "1", HOUR).await);
    assert!(!charge("pcp://a/1", "2", HOUR).await);
    assert!(charge("pcp://a/1", "1", HOUR).await && charge("pcp://b/1", "1", HOUR).await);
    for _ in 0..2 {
        store.refund(&letter("pcp://a/1", "1")).await.unwrap();
    }
    assert!(charge("pcp://a/1", "2", INSTANT).await);
    until(async || charge("pcp://a/1", "3", HOUR).await).await;
    assert!(!charge("pcp://a/1", "4", HOUR).await);
}
