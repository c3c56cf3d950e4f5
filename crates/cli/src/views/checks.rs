//! The checks of a stage, for JSON and for people.

use ckb_engine::{CheckReport, StageStatus, Verdict};
use serde_json::{Value, json};

use crate::output::text::count;
use crate::project::Session;

/// A stage with no checks gets no such field.
pub fn add_to<'a>(entry: &mut Value, session: &Session, reports: impl IntoIterator<Item = &'a CheckReport>) {
    let describe = |report: &CheckReport| {
        let of = session.pipeline().name_of(report.check.subject);
        let mut check = json!({"check": report.check.condition, "of": of, "status": report.as_str()});
        if let Verdict::Failed(violations) = &report.verdict {
            check["message"] = json!(report.describe(&session.project));
            check["count"] = json!(violations.count);
            check["rows"] = json!(violations.lines());
        }
        check
    };
    let checks = Vec::from_iter(reports.into_iter().map(describe));
    if !checks.is_empty() {
        entry["checks"] = checks.into();
    }
}

/// One report for each check of the stage: of its pieces', the first that has failed, or else is pending.
pub fn summed_up(status: &StageStatus) -> Vec<&CheckReport> {
    let rank = |report: &&CheckReport| match report.verdict {
        Verdict::Failed(_) => 0,
        Verdict::Pending => 1,
        Verdict::Passed => 2,
    };
    let own = status.pieces.first().map_or(0, |piece| piece.checks.len());
    let of_pieces = (0..own)
        .filter_map(|position| status.pieces.iter().filter_map(|piece| piece.checks.get(position)).min_by_key(rank));
    status.checks.iter().chain(of_pieces).collect()
}

/// What `status` adds to a stage's reasons, which already have the checks that stop it.
pub fn remarks(session: &Session, status: &StageStatus) -> Vec<String> {
    let reports = summed_up(status);
    let passed = reports.iter().filter(|report| matches!(report.verdict, Verdict::Passed)).count();
    let passed = (passed > 0).then(|| format!("{} passed", count(passed, "check")));
    let warned = reports.iter().filter(|report| report.check.is_warning);
    warned.filter_map(|report| Some(format!("warning: {}", report.describe(&session.project)?))).chain(passed).collect()
}
