//! Checks: conditions that a table must meet before anything uses it.

use std::sync::Arc;

use ckb_analysis::sql::CHECK_COLUMN;

use crate::spec::CheckSpec;
use crate::{Declared, Dialect, Error, Input, Pipeline, Result, SourceId, Stage, StageId, WrittenQuery};

/// One entry of a `checks` list.
#[derive(Debug)]
pub struct Check {
    /// The source, stage or out that it is for.
    pub subject: Input,
    /// As the user wrote it.
    pub condition: String,
    pub is_warning: bool,
    /// Gives the rows that break it. It is analyzed as a stage is, and is no stage of the pipeline.
    pub query: Stage,
}

impl Check {
    pub fn is_of_source(&self) -> bool {
        matches!(self.subject, Input::Source(_))
    }
}

impl Stage {
    /// The other stages that its checks read.
    pub fn checked_against(&self) -> impl Iterator<Item = StageId> + '_ {
        self.checks.iter().flat_map(|check| check.query.stage_inputs().filter(|id| Some(*id) != check.subject.stage()))
    }

    /// Whether its code or one of its checks takes the param or leaf at `path`.
    pub fn depends_on_param(&self, path: &[String]) -> bool {
        self.inferred.takes_param(path) || self.checks.iter().any(|check| check.query.inferred.takes_param(path))
    }
}

impl Pipeline {
    pub(crate) fn checks_of_source(&self, id: SourceId, specs: &[CheckSpec]) -> Result<Vec<Arc<Check>>> {
        let name = &self[id].name;
        let analyzed = |spec: &CheckSpec| {
            if spec.out.is_some() {
                return Err(Error::new("`out` in a check is for a stage with several outs"));
            }
            let check = self.check(Input::Source(id), spec, self.dialect, Declared::default())?;
            let stage = check.query.stage_inputs().next();
            match stage.map(|stage| &self[stage].name) {
                Some(stage) => Err(Error::new(format!("a check of source `{name}` reads the stage `{stage}`"))
                    .hint("a source is checked before any stage; give the check to a stage")),
                None => Ok(Arc::new(check)),
            }
        };
        specs
            .iter()
            .map(analyzed)
            .collect::<Result<_>>()
            .map_err(|error| self.blame(&["sources", name, "checks"], error))
    }

    pub(crate) fn checks_of_stage(
        &self,
        id: StageId,
        specs: &[CheckSpec],
        dialect: Dialect,
    ) -> Result<Vec<Arc<Check>>> {
        let stage = &self[id];
        let members = Vec::from_iter(stage.declared.members.iter().map(|member| member.name.as_str()));
        let analyzed = |spec: &CheckSpec| {
            let subject = match (&spec.out, members.first()) {
                (None, None) => Input::Stage(id),
                (None, Some(first)) => {
                    return Err(Error::new(format!("stage `{}` has several outs, and a check is for one", stage.name))
                        .hint(format!("write `{{check: {}, out: {first}}}`", spec.condition)));
                }
                (Some(out), _) => {
                    let missing = || {
                        Error::new(format!("stage `{}` has no out `{out}`", stage.name)).suggest(
                            out,
                            "outs",
                            members.clone(),
                        )
                    };
                    self.inputs_made_by(id)[members.iter().position(|name| name == out).ok_or_else(missing)?]
                }
            };
            self.check(subject, spec, dialect, Declared { each: stage.declared.each.clone(), ..Declared::default() })
                .map(Arc::new)
        };
        specs
            .iter()
            .map(analyzed)
            .collect::<Result<_>>()
            .map_err(|error| self.blame(&["stages", &stage.name, "checks"], error))
    }

    fn check(&self, subject: Input, spec: &CheckSpec, dialect: Dialect, declared: Declared) -> Result<Check> {
        let table =
            Vec::from_iter(self.name_of(subject).to_ascii_lowercase().split('.').map(|part| format!("`{part}`")))
                .join(".");
        let condition = &spec.condition;
        if condition.matches('(').count() > condition.matches(')').count() && !condition.contains(['\'', '"']) {
            return Err(Error::new(format!("the check `{condition}` lacks a `)`"))
                .hint("in a list with brackets, put a check that has a comma in quotes"));
        }
        let unique = condition.split_once('(').filter(|(name, _)| name.trim().eq_ignore_ascii_case("unique"));
        // A line ends each piece of the user's text, which may have a comment.
        let text = match unique.and_then(|(_, rest)| rest.strip_suffix(')')) {
            Some(columns) => format!(
                "SELECT {columns}\n, count(*) AS copies FROM {table} GROUP BY ALL HAVING count(*) > 1 ORDER BY ALL"
            ),
            None => format!("SELECT ({condition}\n) AS {CHECK_COLUMN} FROM {table}"),
        };
        let mut query = Stage { declared, ..Stage::default() };
        self.analyze_query(WrittenQuery { text, file: None }, dialect, &mut query).map_err(|error| Error {
            cause: format!("in the check `{condition}`: {}", error.cause.replace(" in stage ``", "")),
            line: None,
            ..error
        })?;
        Ok(Check { subject, condition: condition.clone(), is_warning: spec.is_warning, query })
    }
}
