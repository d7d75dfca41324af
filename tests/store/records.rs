//! Records, and the accounts and sessions that are made of them.

use std::time::{Duration, UNIX_EPOCH};

use trunkline_model::{Content, Event, Limits, Message, SessionFacts, Write, Written};
use trunkline_store::{
    Account, Batch, Consumer, Credential, Deposit, MailState, Shelf, Store, Window,
};

use super::{address, contract, service};
use crate::rig::{HOUR, until};

contract!(
    a_write_is_whole_or_nothing_within_its_guard_and_its_room,
    a_shelf_goes_when_its_time_runs_out,
    an_account_keeps_what_a_change_leaves_out,
    a_session_is_found_by_its_id_and_ends_with_its_mail,
    a_reply_is_kept_only_where_it_is_expected,
    an_event_that_may_be_repeated_is_spooled_once,
);

async fn a_write_is_whole_or_nothing_within_its_guard_and_its_room(store: &dyn Store) {
    let shelf = Shelf::of(&address("lime://a{b}@c/x"), "list");
    let write = async |write: Write| {
        store.write(&shelf, &Write { room: Some((2, 12)), ..write }).await.unwrap()
    };
    assert_eq!(
        write(Write::put("bytes", &b"\0\xff"[..]).only_if("bytes", None)).await,
        Written::Done
    );
    assert_eq!(write(Write::put("", "").only_if("bytes", None)).await, Written::Conflict);
    assert_eq!(
        write(Write::put("", "").only_if("bytes", Some(b"\0\xff"[..].into()))).await,
        Written::Done
    );
    assert_eq!(
        [write(Write::put("c", "")).await, write(Write::put("", "123456")).await],
        [Written::Full; 2]
    );
    assert_eq!(write(Write::put("", "12345")).await, Written::Done);
    assert_eq!(
        Vec::from_iter(store.records(&shelf).await.unwrap().into_values()),
        [&b"12345"[..], b"\0\xff"]
    );

    // One that is over its room may still shrink.
    assert_eq!(
        store.write(&shelf, &Write { room: Some((0, 0)), ..Write::remove([""]) }).await,
        Ok(Written::Done)
    );
    assert_eq!(store.record(&shelf, "").await, Ok(None));
    store.clear(&shelf).await.unwrap();
    assert!(store.records(&shelf).await.unwrap().is_empty());
}

async fn a_shelf_goes_when_its_time_runs_out(store: &dyn Store) {
    let shelf = Shelf::of(&address("mats://a"), "list");
    store.write(&shelf, &Write::put("a", "").lasting(Duration::from_secs(2))).await.unwrap();
    store.write(&shelf, &Write::put("b", "")).await.unwrap();
    until(async || store.records(&shelf).await.unwrap().is_empty()).await;
}

async fn an_account_keeps_what_a_change_leaves_out(store: &dyn Store) {
    let (ana, credential) = (address("lime://ana@b"), |hash: &str| {
        Some(Credential { hash: hash.into(), set_at: UNIX_EPOCH + HOUR })
    });
    store
        .put_account(
            &ana,
            Account { password: credential("p"), key: credential("k"), inbox_size: None },
        )
        .await
        .unwrap();
    store
        .put_account(&ana, Account { password: None, key: credential(""), inbox_size: Some(0) })
        .await
        .unwrap();
    assert_eq!(
        store.account(&ana).await,
        Ok(Some(Account { password: credential("p"), key: None, inbox_size: Some(0) }))
    );

    store.put_account(&address("lime://bo@b"), Account::default()).await.unwrap();
    let (first, next) = store.accounts(0, 1).await.unwrap();
    assert_eq!((first.len(), store.accounts(next.unwrap(), 2).await.unwrap().0.len()), (1, 1));
    store.delete_account(&ana).await.unwrap();
    assert_eq!(
        (store.account(&ana).await, store.accounts(0, 9).await),
        (Ok(None), Ok((vec!["lime://bo@b".into()], None)))
    );
}

async fn a_session_is_found_by_its_id_and_ends_with_its_mail(store: &dyn Store) {
    let [one, two, three] = ["one", "two", "three"].map(|id| address(&format!("mats://ü/{id}")));
    let facts = SessionFacts {
        app_name: "Shop".into(),
        app_version: "3".into(),
        takes_calls: true,
        secret: vec![7],
        active_at: UNIX_EPOCH + HOUR,
    };
    let begin = async |session, life| store.begin_session(session, &facts, life, 2).await.unwrap();
    assert!(begin(&two, Duration::from_secs(2)).await && begin(&one, HOUR).await);
    until(async || begin(&three, HOUR).await).await;
    assert_eq!(
        (store.sessions(&one.bare()).await.unwrap(), begin(&two, HOUR).await),
        (vec![one.clone(), three.clone()], false)
    );

    assert!(store.save_session(&one, &facts, Write::put("key", "value")).await.unwrap());
    let stored =
        store.session(&store.find_session("one").await.unwrap().unwrap()).await.unwrap().unwrap();
    assert_eq!(
        (stored.facts, stored.records),
        (facts.clone(), [("key".into(), "value".into())].into())
    );

    let message = Message { id: "1".into(), service: "shop".into(), ..Message::default() };
    let deposits = [&one, &three].map(|mailbox| Deposit {
        mailbox: mailbox.clone(),
        via_identity: false,
        message: message.clone(),
        ttl: HOUR,
        wants_receipt: false,
    });
    store.deposit(&deposits, &Limits::DEFAULT).await.unwrap();
    store.end_session(&one).await.unwrap();
    let letters = async |session| {
        store.exchange(session, &[], Window { after: 0, count: 9, bytes: 999 }).await.unwrap().len()
    };
    assert_eq!(
        (letters(&one).await, letters(&three).await, store.mail_state(&one, &message).await),
        (0, 1, Ok(MailState::Unknown))
    );
    assert_eq!(
        (
            store.save_session(&one, &facts, Write::default().lasting(HOUR)).await,
            store.find_session("one").await
        ),
        (Ok(false), Ok(None))
    );
}

async fn a_reply_is_kept_only_where_it_is_expected(store: &dyn Store) {
    let (session, reply) = (address("mats://a/1"), |body: &'static str| Message {
        body: body.into(),
        ..Message::default()
    });
    store.expect_reply(&session, "call", HOUR).await.unwrap();
    for (session, call, body) in [
        (&session, "other", "0"),
        (&address("mats://a/2"), "call", "1"),
        (&session, "call", ""),
        (&session, "call", "3"),
    ] {
        store.put_reply(session, call, &reply(body)).await.unwrap();
    }
    let take = async |call| store.take_reply(&session, call).await.unwrap().map(|reply| reply.body);
    assert_eq!(
        [take("other").await, take("call").await, take("call").await],
        [None, Some("".into()), None]
    );
}

async fn an_event_that_may_be_repeated_is_spooled_once(store: &dyn Store) {
    let shop = service("shop");
    store.declare(&shop).await.unwrap();
    let event = |id: &str| Event {
        id: id.into(),
        client: address("mats://a/1"),
        expects_reply: false,
        awaits_verdict: true,
        content: Content::Message(Message::default()),
    };
    for (source, ids) in [("first", ["a", "b"]), ("second", ["b", "c"])] {
        let batch = Batch { source: source.into(), sequence: 1, events: ids.map(event).into() };
        assert_eq!(store.append(&shop, &[batch], &Limits::DEFAULT).await, Ok(Some(vec![2])));
    }
    let fetched = store
        .fetch(&Consumer { service: shop, name: "one".into() }, 9, 999, &Limits::DEFAULT)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        Vec::from_iter(fetched.events.into_iter().map(|held| held.event)),
        ["a", "b", "c"].map(event)
    );
}
