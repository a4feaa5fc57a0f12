//! Regression tests for faults that the fuzz targets found.
#![cfg(test)]

use serde_json::{Value, json};
use types::{
    BeaconBlockBody, BeaconState, Config, Minimal, PresetName, RegionalBody, WonderboomBody,
};

#[test]
fn a_faulty_field_is_named_and_does_not_make_a_container_an_earlier_forks() {
    type Body = BeaconBlockBody<Minimal>;
    let forked = WonderboomBody {
        regional: Some(RegionalBody::default()),
        ..WonderboomBody::default()
    };
    let body = serde_json::to_value(Body {
        wonderboom: Some(forked),
        ..Body::default()
    })
    .unwrap();
    let read_without = |fields: &[&str]| {
        let mut body = body.clone();
        body.as_object_mut()
            .unwrap()
            .retain(|field, _| !fields.contains(&field.as_str()));
        serde_json::from_value::<Body>(body).map_err(|error| error.to_string())
    };
    assert_eq!(
        read_without(&["cross_fork_slashings"]),
        Err("missing field `cross_fork_slashings`".into())
    );
    assert_eq!(
        read_without(&["region_changes"]).unwrap().wonderboom,
        Some(WonderboomBody::default())
    );
    let appended = [
        "vote_aggregates",
        "vote_slashings",
        "cross_fork_slashings",
        "region_changes",
    ];
    assert_eq!(read_without(&appended), Ok(Body::default()));
    for field in appended {
        let mut body = body.clone();
        body[field] = json!([{}]);
        let error = serde_json::from_value::<Body>(body)
            .unwrap_err()
            .to_string();
        assert!(error.starts_with("missing field"), "{field}: {error}");
    }

    let state = BeaconState::<Minimal> {
        wonderboom: Some(Default::default()),
        ..Default::default()
    };
    let mut state = serde_json::to_value(state).unwrap();
    assert!(
        serde_json::from_value::<BeaconState<Minimal>>(state.clone())
            .unwrap()
            .wonderboom
            .is_some()
    );
    state["next_unsettled_epoch"] = Value::from("soon");
    assert!(serde_json::from_value::<BeaconState<Minimal>>(state).is_err());
}

#[test]
fn any_config_name_is_written_so_that_it_reads_back() {
    for name in [
        "it's",
        "two\nlines",
        "\0\"\\",
        "caf\u{e9}\u{85}\u{feff}\u{1d11e}",
    ] {
        let mut config = Config::devnet(PresetName::Minimal);
        config.config_name = name.into();
        assert_eq!(Config::from_yaml(&config.to_yaml()).unwrap(), config);
    }
}
