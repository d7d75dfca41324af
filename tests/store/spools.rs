//! Spools.

use std::ops::Range;
use std::time::Duration;

use trunkline_model::{Content, Event, Limits, Message};
use trunkline_store::{Batch, Consumer, DeadLetter, Held, Settlement, SpoolDepth, Store};

use super::{address, contract, open, service};
use crate::rig::{ABSENT, PATIENCE, Redis, only, soon, until};

contract!(
    a_spool_exists_only_once_declared,
    a_repeated_or_late_batch_is_not_written,
    a_repeat_is_known_within_one_write_however_large,
    a_full_spool_refuses_until_there_is_room,
    one_identity_gets_only_a_share_of_the_second_half,
    a_fetch_is_bounded_by_count_and_by_bytes,
    a_retry_waits_its_time_and_the_last_becomes_a_dead_letter,
    a_lost_consumers_events_return_in_order,
    the_doorbell_rings_for_new_events,
    dead_letters_are_replayed_in_order_as_far_as_there_is_room,
    only_the_oldest_of_a_lost_consumers_events_is_blamed,
);

struct Shop<'a> {
    store: &'a dyn Store,
    limits: Limits,
}

fn event(number: u32) -> Event {
    let message = Message { body: vec![0xff; 1000].into(), ..Message::default() };
    Event {
        id: format!("{number:02}"),
        client: address(ABSENT),
        awaits_verdict: false,
        expects_reply: false,
        content: Content::Message(message),
    }
}

fn consumer(name: &str) -> Consumer {
    Consumer { service: service("SHOP"), name: name.into() }
}

fn numbers(held: &[Held]) -> Vec<u32> {
    held.iter().map(|held| held.event.id.parse().unwrap()).collect()
}

fn retry(after: Duration) -> Settlement {
    Settlement::Retry { after, reason: "later".into() }
}

impl<'a> Shop<'a> {
    async fn new(store: &'a dyn Store, limits: Limits) -> Self {
        store.declare(&service("Shop")).await.unwrap();
        Self { store, limits: Limits { lease: 2 * PATIENCE, ..limits } }
    }

    async fn append(&self, source: &str, sequence: u64, numbers: Range<u32>) -> usize {
        let batch = Batch { source: source.into(), sequence, events: numbers.map(event).collect() };
        only(self.store.append(&service("shop"), &[batch], &self.limits).await.unwrap().unwrap())
    }

    async fn fetch(&self, name: &str, count: usize) -> Vec<Held> {
        self.store
            .fetch(&consumer(name), count, 1 << 20, &self.limits)
            .await
            .unwrap()
            .unwrap()
            .events
    }

    async fn settle(&self, name: &str, held: &Held, settlement: Settlement) {
        self.store
            .settle(&consumer(name), &[(held.place, settlement)], &self.limits)
            .await
            .unwrap();
    }

    async fn depth(&self) -> SpoolDepth {
        self.store.depth(&service("shop")).await.unwrap()
    }
}

async fn a_spool_exists_only_once_declared(store: &dyn Store) {
    let batch = Batch { source: "a".into(), sequence: 1, events: vec![event(0)] };
    assert_eq!(store.append(&service("shop"), &[batch], &Limits::DEFAULT).await, Ok(None));
    assert_eq!(store.fetch(&consumer("c"), 1, 1, &Limits::DEFAULT).await, Ok(None));

    let shop = Shop::new(store, Limits::DEFAULT).await;
    shop.append("a", 1, 0..1).await;
    store.declare(&service("shop")).await.unwrap();
    assert_eq!(store.services().await.unwrap(), [service("shop")]);
    assert_eq!(only(shop.fetch("c", 9).await).event, event(0));
}

async fn a_repeated_or_late_batch_is_not_written(store: &dyn Store) {
    let shop = Shop::new(store, Limits::DEFAULT).await;
    assert_eq!([shop.append("a", 5, 0..2).await, shop.append("a", 5, 0..2).await], [2, 2]);
    assert_eq!(
        [
            shop.append("a", 9, 2..3).await,
            shop.append("a", 7, 8..9).await,
            shop.append("b", 7, 3..4).await
        ],
        [1, 0, 1]
    );
    assert_eq!(numbers(&shop.fetch("c", 9).await), [0, 1, 2, 3]);
}

async fn a_repeat_is_known_within_one_write_however_large(store: &dyn Store) {
    let shop = Shop::new(store, Limits::DEFAULT).await;
    let batch =
        |number| Batch { source: format!("s{number}"), sequence: 1, events: vec![event(number)] };
    let batches: Vec<_> = (0..1500).chain(0..1500).map(batch).collect();
    for _ in 0..2 {
        let taken = store.append(&service("shop"), &batches, &shop.limits).await;
        assert_eq!((taken, shop.depth().await.events), (Ok(Some(vec![1; 3000])), 1500));
    }
}

#[tokio::test]
async fn redis_remembers_a_source_through_the_next_span_and_no_longer() {
    let mut redis = Redis::new(&[]);
    redis.start().await;
    let store = open(&redis.url());
    let shop = Shop::new(&store, Limits::DEFAULT).await;
    let end_span = || redis.query::<bool>(&["PEXPIRE", "tl:{spool:shop}:sources", "299000"]);

    shop.append("a", 1, 0..1).await;
    assert!(end_span().await);
    shop.append("b", 1, 1..2).await;
    shop.append("a", 1, 0..1).await;
    assert_eq!(shop.depth().await.events, 2);
    for key in ["tl:{spool:shop}:sources", "tl:{spool:shop}:old-sources"] {
        assert!((1..=600).contains(&redis.query::<i64>(&["TTL", key]).await), "{key}");
    }

    assert!(end_span().await);
    shop.append("b", 1, 1..2).await;
    assert_eq!(shop.depth().await.events, 2);
    assert_eq!(redis.query::<Vec<String>>(&["HKEYS", "tl:{spool:shop}:old-sources"]).await, ["b"]);
}

async fn a_full_spool_refuses_until_there_is_room(store: &dyn Store) {
    let mut shop = Shop::new(store, Limits { spool_messages: 2, ..Limits::DEFAULT }).await;
    assert_eq!(shop.append("a", 1, 0..3).await, 2);
    let held = shop.fetch("c", 9).await;
    for _ in 0..2 {
        shop.settle("c", &held[0], Settlement::Done).await;
    }
    assert_eq!(shop.append("a", 1, 0..3).await, 2, "what was refused stays refused");
    assert_eq!(
        shop.depth().await,
        SpoolDepth { events: 1, bytes: held[1].place.bytes() as u64, dead_letters: 0 }
    );

    shop.limits = Limits { spool_bytes: 3 * held[1].place.bytes() as u64, ..Limits::DEFAULT };
    assert_eq!(shop.append("a", 2, 2..9).await, 2);
}

async fn a_fetch_is_bounded_by_count_and_by_bytes(store: &dyn Store) {
    let shop = Shop::new(store, Limits::DEFAULT).await;
    shop.append("a", 1, 0..9).await;
    assert_eq!(shop.fetch("c", 0).await, []);
    assert_eq!(numbers(&shop.fetch("c", 2).await), [0, 1]);
    for (bytes, expected) in [(1, &[2][..]), (2500, &[3, 4, 5])] {
        assert_eq!(
            numbers(
                &store.fetch(&consumer("d"), 9, bytes, &shop.limits).await.unwrap().unwrap().events
            ),
            expected
        );
    }
}

async fn a_retry_waits_its_time_and_the_last_becomes_a_dead_letter(store: &dyn Store) {
    let mut shop = Shop::new(store, Limits { delivery_attempts: 2, ..Limits::DEFAULT }).await;
    shop.append("a", 1, 0..3).await;
    let held = shop.fetch("c", 9).await;
    shop.settle("stranger", &held[0], retry(Duration::ZERO)).await;
    shop.settle("c", &held[0], retry(10 * PATIENCE)).await;
    let fetched = store.fetch(&consumer("d"), 9, 1 << 20, &shop.limits).await.unwrap().unwrap();
    assert!(fetched.events.is_empty() && fetched.next_due > Some(PATIENCE));

    // With room for one dead letter, the second pushes out the first.
    shop.limits.spool_messages = 1;
    for first in &held[1..] {
        shop.settle("c", first, retry(Duration::ZERO)).await;
        let second = only(shop.fetch("d", 9).await);
        assert_eq!(second, Held { attempt: 2, ..first.clone() });
        shop.settle("d", &second, retry(Duration::ZERO)).await;
    }
    let letters = store.dead_letters(&service("shop"), 9, usize::MAX >> 20).await.unwrap();
    assert_eq!(letters, [DeadLetter { event: event(2), attempts: 2, reason: "later".into() }]);
    assert_eq!(
        shop.depth().await,
        SpoolDepth { events: 1, bytes: held[0].place.bytes() as u64, dead_letters: 1 }
    );
}

async fn a_lost_consumers_events_return_in_order(store: &dyn Store) {
    let shop = Shop::new(store, Limits::DEFAULT).await;
    shop.append("a", 1, 0..15).await;
    shop.fetch("leaves", 12).await;
    store.leave(&consumer("leaves"), &shop.limits).await.unwrap();
    assert_eq!(numbers(&shop.fetch("dies", 14).await), Vec::from_iter(0..14));
    assert_eq!(numbers(&shop.fetch("stays", 99).await), [14]);

    store
        .fetch(
            &consumer("dies"),
            0,
            0,
            &Limits { lease: Duration::from_millis(1), ..Limits::DEFAULT },
        )
        .await
        .unwrap();
    let mut returned = Vec::new();
    until(async || {
        returned = shop.fetch("stays", 99).await;
        !returned.is_empty()
    })
    .await;
    assert_eq!(
        (numbers(&returned), returned[0].attempt, returned[13].attempt),
        (Vec::from_iter(0..14), 3, 2)
    );
}

async fn the_doorbell_rings_for_new_events(store: &dyn Store) {
    let shop = Shop::new(store, Limits::DEFAULT).await;
    let mut bell = store.doorbell(&service("shop"));
    soon(bell.wait(Duration::ZERO)).await.unwrap();

    let (rung, _) = tokio::join!(soon(bell.wait(2 * PATIENCE)), shop.append("a", 1, 0..2));
    rung.unwrap();
    shop.fetch("c", 1).await;
    soon(bell.wait(2 * PATIENCE)).await.expect("it rings again for what a consumer left behind");
}

async fn only_the_oldest_of_a_lost_consumers_events_is_blamed(store: &dyn Store) {
    let shop = Shop::new(store, Limits { delivery_attempts: 2, ..Limits::DEFAULT }).await;
    shop.append("a", 1, 0..3).await;
    for held in shop.fetch("polite", 9).await {
        shop.settle("polite", &held, Settlement::Return).await;
    }
    for expected in [0..3, 0..3, 1..3, 1..3] {
        assert_eq!(numbers(&shop.fetch("crashes", 9).await), Vec::from_iter(expected));
        store.leave(&consumer("crashes"), &shop.limits).await.unwrap();
    }
    assert_eq!((shop.depth().await.dead_letters, only(shop.fetch("c", 9).await).attempt), (2, 6));
}

async fn one_identity_gets_only_a_share_of_the_second_half(store: &dyn Store) {
    let shop = Shop::new(store, Limits { spool_messages: 200, ..Limits::DEFAULT }).await;
    assert_eq!(shop.append("flood", 1, 0..200).await, 100 + 64);
    assert_eq!(shop.append("its-other-socket", 1, 200..201).await, 0);
    let events = vec![Event { client: address("pcp://other/a"), ..event(300) }];
    let other = [Batch { source: "other".into(), sequence: 1, events }];
    assert_eq!(store.append(&service("shop"), &other, &shop.limits).await, Ok(Some(vec![1])));

    let held = shop.fetch("a", 101).await;
    shop.settle("a", &held[0], Settlement::Done).await;
    assert_eq!(shop.append("flood", 2, 400..410).await, 0);
    shop.settle("a", &held[100], Settlement::Done).await;
    assert_eq!(shop.append("flood", 3, 400..410).await, 1);
}

async fn dead_letters_are_replayed_in_order_as_far_as_there_is_room(store: &dyn Store) {
    let shop =
        Shop::new(store, Limits { spool_messages: 3, delivery_attempts: 1, ..Limits::DEFAULT })
            .await;
    shop.append("a", 1, 0..3).await;
    for held in shop.fetch("a", 3).await {
        shop.settle("a", &held, retry(Duration::ZERO)).await;
    }
    assert_eq!(store.dead_letters(&service("shop"), 9, 1500).await.unwrap().len(), 2);
    shop.append("a", 2, 3..4).await;
    let replay =
        async |limit| store.replay(&service("shop"), limit, 1 << 20, &shop.limits).await.unwrap();
    assert_eq!([replay(1).await, replay(9).await, replay(9).await], [1, 1, 0]);
    let held = shop.fetch("a", 9).await;
    assert_eq!(
        (numbers(&held), held[1].attempt, shop.depth().await.dead_letters),
        (vec![3, 0, 1], 1, 1)
    );
}
