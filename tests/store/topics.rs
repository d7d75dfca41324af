//! Topics' histories.

use std::time::Duration;

use trunkline_model::{Limits, Message, Position, Publication, TopicName};
use trunkline_store::{History, Store};

use super::contract;
use crate::rig::until;

contract!(a_history_is_a_chain_that_keeps_its_newest, the_head_outlasts_the_history);

fn topic() -> TopicName {
    TopicName::new("news}/today").unwrap()
}

async fn publish(store: &dyn Store, limits: &Limits) -> Publication {
    let message = Message { body: vec![0xff; 1000].into(), ..Message::default() };
    let (position, previous) = store.publish(&topic(), &message, limits).await.unwrap();
    Publication { position, previous, message }
}

async fn a_history_is_a_chain_that_keeps_its_newest(store: &dyn Store) {
    let since = async |after| store.history(&topic(), after).await.unwrap();
    assert_eq!(since(Some(Position(0))).await, History::default());

    let (three, mut all) = (Limits { history_messages: 3, ..Limits::DEFAULT }, Vec::new());
    for _ in 0..4 {
        all.push(publish(store, &three).await);
    }
    assert!(
        all[0].previous == Position(0)
            && all.is_sorted_by(|a, b| a.position == b.previous && a.position < b.position)
    );
    assert_eq!(since(None).await, History { head: all[3].position, publications: vec![] });
    assert_eq!(since(Some(Position(0))).await.publications, all[1..]);
    assert_eq!(since(Some(all[2].position)).await.publications, all[3..]);
    assert_eq!(since(Some(Position(u64::MAX))).await.publications, []);

    for (history_bytes, kept) in [(2500, 2), (1, 1)] {
        all.push(publish(store, &Limits { history_bytes, ..Limits::DEFAULT }).await);
        assert_eq!(since(Some(Position(0))).await.publications, all[all.len() - kept..]);
    }
}

async fn the_head_outlasts_the_history(store: &dyn Store) {
    let last =
        publish(store, &Limits { history_time: Duration::from_millis(1), ..Limits::DEFAULT }).await;
    let expected = Ok(History { head: last.position, publications: vec![] });
    until(async || store.history(&topic(), Some(Position(0))).await == expected).await;
    assert_eq!(publish(store, &Limits::DEFAULT).await.previous, last.position);
}
