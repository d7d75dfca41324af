//! The route cache. No I/O and no clock.
//!
//! It never holds an absence, and a wrong route only costs a "not here". What it must get right is
//! that an older login never replaces a newer one, in whatever order the news of them comes.

use foldhash::fast::RandomState;
use hashlink::LruCache;
use smallvec::SmallVec;
use trunkline_model::{Address, Fence, NodeId, Route};

pub(super) struct RouteCache {
    /// By bare identity.
    entries: LruCache<Address, Entry, RandomState>,
    /// Stands in for what evicted entries knew of [`Cached::newest_mission`].
    newest_evicted: u64,
}

#[derive(Default)]
pub(super) struct Entry {
    pub(super) routes: SmallVec<[Cached; 1]>,
    /// The roster's generation in which these were all of the identity's instances.
    pub(super) complete_in: Option<u64>,
}

pub(super) struct Cached {
    pub(super) route: Route,
    /// The highest mission number sent this way.
    pub(super) newest_mission: u64,
    /// Its place among those that take turns.
    pub(super) turn: u64,
}

impl RouteCache {
    pub(super) fn new(capacity: usize) -> Self {
        Self { entries: LruCache::with_hasher(capacity, RandomState::default()), newest_evicted: 0 }
    }

    pub(super) fn entry(&mut self, address: &Address) -> Option<&mut Entry> {
        self.entries.get_mut(address.identity())
    }

    /// Returns the node of the older route that this one replaces.
    pub(super) fn learn(&mut self, route: Route) -> Option<NodeId> {
        if !self.entries.contains_key(route.address.identity()) {
            if self.entries.len() == self.entries.capacity() {
                let evicted =
                    self.entries.remove_lru().into_iter().flat_map(|(_, entry)| entry.routes);
                self.newest_evicted =
                    evicted.map(|cached| cached.newest_mission).fold(self.newest_evicted, u64::max);
            }
            self.entries.insert(route.address.bare(), Entry::default());
        }
        let routes = &mut self.entries.get_mut(route.address.identity())?.routes;
        match routes.iter_mut().find(|cached| cached.route.address == route.address) {
            Some(cached) if cached.route.fence > route.fence => None,
            Some(cached) if cached.route.fence == route.fence => {
                if route.reception.is_newer_than(cached.route.reception) {
                    cached.route = route;
                }
                None
            }
            Some(cached) => Some(
                std::mem::replace(cached, Cached { route, newest_mission: 0, turn: 0 }).route.node,
            ),
            None => {
                routes.push(Cached { route, newest_mission: self.newest_evicted, turn: 0 });
                None
            }
        }
    }

    /// Forgets one login, and never its successor.
    pub(super) fn forget(&mut self, address: &Address, fence: Fence) {
        self.retain(address, |route| route.address != *address || route.fence != fence);
    }

    /// Filters the routes of the address's identity.
    pub(super) fn retain(&mut self, address: &Address, keep: impl Fn(&Route) -> bool) {
        let Some(entry) = self.entries.peek_mut(address.identity()) else { return };
        entry.routes.retain(|cached| keep(&cached.route));
        if entry.routes.is_empty() {
            self.entries.remove(address.identity());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn route(address: &str, fence: u64) -> Route {
        Route {
            address: address.parse().unwrap(),
            node: format!("n{fence}").parse().unwrap(),
            fence: Fence(fence),
            reception: Default::default(),
        }
    }

    #[test]
    fn the_least_recently_used_identity_makes_room() {
        let (mut cache, [a, b, c]) = (
            RouteCache::new(2),
            ["pcp://a/x", "pcp://b/x", "pcp://c/x"].map(|address| route(address, 1)),
        );
        cache.learn(a.clone());
        cache.learn(b.clone());
        cache.entry(&b.address).unwrap().routes[0].newest_mission = 9;
        cache.entry(&a.address);
        cache.learn(c.clone());
        assert_eq!(
            [&a, &b, &c].map(|route| cache.entry(&route.address).is_some()),
            [true, false, true]
        );

        cache.learn(b.clone());
        assert_eq!(cache.entry(&b.address).unwrap().routes[0].newest_mission, 9);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// Logins 1 to 5 have all been announced, and all but the last have ended.
        #[test]
        fn the_newest_login_wins_in_any_order(news in Just(vec![1i64, 2, 3, 4, 5, -1, -2, -3, -4]).prop_shuffle()) {
            let mut cache = RouteCache::new(8);
            for item in news {
                let route = route("pcp://a/x", item.unsigned_abs());
                if item > 0 { drop(cache.learn(route)) } else { cache.forget(&route.address, route.fence) }
            }
            let newest = route("pcp://a/x", 5);
            let routes: Vec<_> = cache.entry(&newest.address).unwrap().routes.iter().map(|cached| cached.route.clone()).collect();
            prop_assert_eq!(routes, [newest]);
        }
    }
}
