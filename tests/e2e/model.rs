//! The promises against a model. `CKB_SEEDS=100 CKB_STEPS=200 tests/run --test e2e model` tries for longer.

use crate::project::{Output, Project, repository};

fn trial(project: Project, seed: u32, actions: &[&str]) -> Output {
    let project = project.with_env("CKB_SEED", &seed.to_string());
    Output::of(
        project.program("python3").arg(repository().join("tests/e2e/model_trial.py")).args(actions).spawn().unwrap(),
    )
}

#[test]
fn random_pipelines_are_never_stale_or_needless_and_status_foretells_them() {
    for seed in 0..std::env::var("CKB_SEEDS").map_or(2, |seeds| seeds.parse().unwrap()) {
        assert!(trial(Project::new(""), seed, &[]).ok().stdout.ends_with("as the model says\n"));
    }
}

#[test]
fn the_model_catches_each_part_that_a_recipe_leaves_out() {
    for part in ["setting", "code", "param", "source", "input", "file", "read", "option", "env", "tool", "runtime"] {
        let project = Project::new("").with_env("CKB_TEST_DROP_PART", part).with_env("CKB_MODULUS", "1000003");
        trial(project, 0, &[if part == "input" { "code" } else { part }]).exits(1).says("STALE");
    }
}

#[test]
fn stages_that_compute_their_paths_give_what_they_give_by_hand() {
    for seed in 0..std::env::var("CKB_SEEDS").map_or(3, |seeds| seeds.parse().unwrap()) {
        let project = Project::new("").with_env("CKB_SEED", &seed.to_string());
        let trial = project.program("python3").arg(repository().join("tests/e2e/reads_trial.py")).spawn();
        assert!(Output::of(trial.unwrap()).ok().stdout.ends_with("as by hand\n"), "seed {seed}");
    }
}

#[test]
fn pieces_windows_and_gathers_are_never_stale_or_needless() {
    let trial = |project: Project, seed: u32| {
        let project = project.with_packages().with_env("CKB_SEED", &seed.to_string());
        Output::of(project.program("python3").arg(repository().join("tests/e2e/pieces_trial.py")).spawn().unwrap())
    };
    for seed in 0..std::env::var("CKB_SEEDS").map_or(1, |seeds| seeds.parse().unwrap()) {
        assert!(trial(Project::new(""), seed).ok().stdout.ends_with("as the model says\n"), "seed {seed}");
    }
    trial(Project::new("").with_env("CKB_TEST_DROP_PART", "source"), 0).exits(1).says("STALE");
}
