//! The check of the outer source (section 11).

use super::*;

const SENDERS: [&str; 5] = ["itr", "x", "y", "q", "etr_d"];

/// The senders whose packets `receiver` passes on, if all routers check in this way.
fn accepted(source: Source, mode: &str, path: &str, receiver: &str) -> Vec<&'static str> {
    let plan = Plan::with_locators(source, &format!("{{path: [{path}]}}"));
    let own = format!("10.2.0.0/16, locators: [{{path: [{path}]}}");
    let plan = plan.edit("etr", "10.2.0.0/16, locators: [{rloc: $etr}", &own);
    let mut network = plan.add(receiver, &format!("traffic_engineering: {{{mode}}}")).start();
    let mut passes = |sender: &&str| {
        let route =
            network.trace(|it| _ = it.tunnel(&packet(), [0; 8], &rloc(sender), &rloc(receiver)));
        let drops = network.drops_at(receiver);
        assert_eq!(drops, vec![(DropReason::WrongPreviousHop, 1); route.is_empty().into()]);
        route.ends_with("delivered")
    };
    SENDERS.into_iter().filter(|sender| *sender != receiver && passes(sender)).collect()
}

#[test]
fn by_default_only_a_sender_that_comes_later_is_refused() {
    for source in SOURCES {
        assert_eq!(accepted(source, "", "$x, $y, $q, $etr", "x"), ["itr", "etr_d"]);
        assert_eq!(accepted(source, "", "$x, $y, $q, $etr", "y"), ["itr", "x", "etr_d"]);
        assert_eq!(accepted(source, "", "$x, $y, $q, $etr", "etr"), SENDERS);
        assert_eq!(accepted(source, "previous_hop: any", "$x, $y, $q, $etr", "x").len(), 4);
    }
}

#[test]
fn strict_mode_accepts_only_the_hop_before_or_those_that_may_skip_it() {
    let strict = |source, path, receiver| accepted(source, "previous_hop: strict", path, receiver);
    for source in SOURCES {
        assert_eq!(strict(source, "$x, $y, $q, $etr", "q"), ["y"]);
        assert_eq!(strict(source, "$x, $y, $q, $etr", "etr"), ["q"]);
        assert_eq!(strict(source, "$x, {rloc: $y, strict: false}, $q, $etr", "q"), ["x", "y"]);
        assert_eq!(
            strict(source, "$x, $y, $q, $etr", "x"),
            ["itr", "etr_d"],
            "no path names the ITR"
        );
    }
}
