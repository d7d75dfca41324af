//! Choosing among an identity's connections by their reception. No I/O and no clock.

use smallvec::SmallVec;
use trunkline_model::Address;

use super::cache::Cached;

/// Which of the identity's routes get a client's message for `target`.
pub(super) fn select<'a>(
    target: &Address,
    routes: impl Iterator<Item = &'a mut Cached>,
) -> SmallVec<[&'a mut Cached; 2]> {
    let mut chosen: SmallVec<[_; 2]> =
        routes.filter(|cached| !cached.route.reception.is_away).collect();
    if target.is_full() {
        chosen.retain(|cached| {
            cached.route.address == *target || cached.route.reception.is_promiscuous
        });
        return chosen;
    }
    let highest = chosen.iter().map(|cached| cached.route.reception.priority).max();
    chosen.retain(|cached| {
        let reception = cached.route.reception;
        reception.takes_identity()
            && (!reception.by_priority || Some(reception.priority) == highest)
    });
    // The turn is that of whichever has waited longest.
    let takes_turns = |cached: &Cached| cached.route.reception.round_robin;
    let waiting = chosen.iter().filter(|cached| takes_turns(cached));
    let next = waiting.min_by_key(|cached| (cached.turn, cached.route.fence));
    let next = next.map(|cached| cached.route.address.clone());
    let last = chosen.iter().map(|cached| cached.turn).max().unwrap_or_default();
    chosen.retain(|cached| !takes_turns(cached) || Some(&cached.route.address) == next.as_ref());
    chosen
        .iter_mut()
        .filter(|cached| takes_turns(cached))
        .for_each(|cached| cached.turn = last + 1);
    chosen
}
