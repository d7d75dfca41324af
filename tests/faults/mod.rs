//! The fault suite: real processes under traffic, struck on a seeded schedule, and audited from
//! outside. Each kind of fault strikes once; `tests/faults/run` goes on for as long as asked.

mod ledger;
mod sessions;
mod traffic;
mod world;

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;
use trunkline_client::api::Outcome;

use self::ledger::{LOST, Sent};
use self::world::{Fault, Part, World};
use crate::rig::*;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

async fn endure(mut faults: Vec<Fault>, sentinels: Option<Sentinels>) {
    let (seed, end) = (
        setting("FAULT_SEED", 1),
        Instant::now() + Duration::from_secs(setting("FAULT_SECONDS", 0)),
    );
    let (mut rng, mut world, mut struck) =
        (StdRng::seed_from_u64(seed), World::start(seed, sentinels).await, 0);
    while struck == 0 || Instant::now() < end {
        faults.shuffle(&mut rng);
        for &fault in &faults {
            // One in four outlasts a lease, and one in three comes hard on the heels of the last.
            let time = Duration::from_millis(if rng.random_bool(0.25) {
                rng.random_range(6000..9000)
            } else {
                rng.random_range(50..3000)
            });
            let (victim, calm) = (
                rng.random_range(0..2),
                if rng.random_ratio(1, 3) { 0 } else { rng.random_range(500..3000) },
            );
            sleep(Duration::from_millis(calm)).await;
            struck += 1;
            println!("{struck:>4}. {fault:?} of number {victim}, for {time:?}");
            world.suffer(fault, victim, time).await;
        }
    }
    world.cluster.linked().await;
    let audit = world.finish(PATIENCE).await;
    println!("seed {seed}, {struck} faults\n{audit}");
    assert!(audit.findings.is_empty());
    for kind in ["sends Sent", "sends Stored", "sends Delivered", "posts acknowledged"] {
        assert!(audit.total(kind) > 0, "the traffic had no {kind}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn nothing_is_lost_while_redis_keeps_its_data() {
    let parts = [Part::Node, Part::Router, Part::Consumer, Part::Redis];
    let faults = parts
        .map(Fault::Kill)
        .into_iter()
        .chain(parts.map(Fault::Freeze))
        .chain([Fault::BlackHoleLink, Fault::RollingRestart]);
    endure(faults.collect(), None).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn outcomes_stay_true_when_redis_loses_data() {
    let faults = vec![
        Fault::EmptyRedis,
        Fault::FailOver,
        Fault::Kill(Part::Node),
        Fault::Kill(Part::Router),
    ];
    endure(faults, Some(Sentinels::start().await)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_broken_delivery_fails_the_audit() {
    let world = World::start(1, None).await;
    let (cluster, ledger) = (&world.cluster, &world.traffic.ledger);
    let (api, device) = (cluster.routers[0].api(), cluster.nodes[0].absent_device().await);
    let id = {
        let sends = &mut ledger.lock().sends;
        sends.push(Sent {
            sender: 99,
            target: device.address(),
            is_stored: true,
            wants_receipt: false,
            began: Instant::now(),
            told: None,
        });
        sends.len() - 1
    };
    assert_eq!(api.outcome(stored(&device.address(), id, HOUR)).await, Outcome::Stored);
    ledger.lock().sends[id].told = Some((Outcome::Stored, Instant::now()));

    assert_eq!(
        cluster
            .redis
            .query::<usize>(&["DEL", &format!("tl:{{{}}}:mail-order", device.address())])
            .await,
        1
    );
    let returned =
        tokio::spawn(world.traffic.clone().device(99, device, vec![cluster.nodes[0].port]));
    let audit = world.finish(Duration::from_secs(5)).await;
    returned.abort();
    assert!(audit.findings.get(LOST).is_some_and(|lost| lost.contains(&id)), "{audit}");
}
