//! What a name in a stage's code stands for.

use std::collections::BTreeSet;

use ckb_analysis::python::{Meaning, Names};
use ckb_model::{Params, RESERVED_NAMES, Value, value_at};

use crate::params::path_of;
use crate::{Error, Inferred, Input, Pipeline, Result, Stage, StageId};

/// What a name stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Binding {
    /// With the name of an entry, if it stands for one entry of a folder.
    Input(Input, Option<String>),
    /// All the outs of a stage that has several.
    Members(StageId),
    /// A param's name, and the keys that lead into it.
    Param(Vec<String>),
    /// The piece's value for the axis of that name.
    Axis,
}

/// The names that one stage's code can use.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub pipeline: &'a Pipeline,
    stage: &'a Stage,
}

impl Scope<'_> {
    pub fn binding(&self, name: &str) -> Option<Binding> {
        let axis = self.stage.has_axis(name).then_some(Binding::Axis);
        self.stage.declared.with.get(name).cloned().or(axis).or_else(|| self.pipeline.binding_named(self.stage, name))
    }

    pub fn is_param(&self, name: &str) -> bool {
        matches!(self.binding(name), Some(Binding::Param(_)))
    }

    /// Whether it is the variable of one of the stage's own outs.
    pub fn is_out(&self, name: &str) -> bool {
        let declared = &self.stage.declared;
        let is_member = |member: &str| declared.members.iter().any(|other| other.name == member);
        name == "out" || (declared.has_out_variables && name.strip_prefix("out_").is_some_and(is_member))
    }

    /// The values of params by the names that they have here.
    pub fn values(&self, params: &Params) -> Params {
        let mut values = params.clone();
        values.retain(|name, _| !self.stage.has_axis(name));
        for (name, binding) in &self.stage.declared.with {
            match binding {
                Binding::Param(path) => {
                    values.extend(value_at(params, path).map(|value| (name.clone(), value.clone())))
                }
                _ => drop(values.remove(name)),
            }
        }
        values
    }
}

impl Names for Scope<'_> {
    fn meaning_of(&self, name: &str) -> Option<Meaning> {
        Some(match self.binding(name)? {
            Binding::Param(path) => {
                Meaning::Param { is_map: matches!(value_at(&self.pipeline.params, &path), Some(Value::Map(_))) }
            }
            Binding::Axis => Meaning::Param { is_map: false },
            Binding::Input(..) | Binding::Members(_) => Meaning::Input,
        })
    }

    fn all(&self) -> Vec<&str> {
        self.pipeline.all_names().collect()
    }
}

impl Pipeline {
    pub(crate) fn scope<'a>(&'a self, stage: &'a Stage) -> Scope<'a> {
        Scope { pipeline: self, stage }
    }

    /// A key of a params file may be the name of a stage too. It then means the stage, except to that stage itself.
    fn binding_named(&self, stage: &Stage, name: &str) -> Option<Binding> {
        let is_param = self.params.contains_key(name) && !RESERVED_NAMES.contains(&name);
        match self.input_named_exactly(name).filter(|_| !is_param || name != stage.name) {
            Some(Input::Stage(id)) if !self[id].declared.members.is_empty() => Some(Binding::Members(id)),
            Some(input) => Some(Binding::Input(input, None)),
            None => is_param.then(|| Binding::Param(vec![name.to_owned()])),
        }
    }

    /// What a name stands for, where it may go on with dots: `train.model`, `model.depth` or `params.train`.
    pub(crate) fn binding_written(&self, stage: &Stage, text: &str) -> Result<Option<Binding>> {
        if let Some(path) = text.strip_prefix("params.").and_then(|name| path_of(&self.params, name)) {
            return Ok(Some(Binding::Param(path)));
        }
        let Some((name, rest)) = text.split_once('.') else { return Ok(self.binding_named(stage, text)) };
        let whole = match self.binding_named(stage, name) {
            Some(Binding::Input(input, _)) => input,
            Some(Binding::Members(id)) => Input::Stage(id),
            Some(Binding::Param(_) | Binding::Axis) | None => {
                return Ok(path_of(&self.params, text).map(Binding::Param));
            }
        };
        let is_param = path_of(&self.params, text).is_some() && self.member_named(whole, rest).is_none();
        if is_param {
            return Err(Error::new(format!(
                "in `{text}`, `{name}` is no param, since a source or a stage has that name"
            ))
            .hint(format!("write `params.{text}`")));
        }
        let (input, entry) = self.reach_into(whole, rest)?;
        Ok(Some(Binding::Input(input, entry.map(str::to_owned))))
    }

    /// An entry of `with`.
    pub(crate) fn bind(&self, stage: &Stage, name: &str, text: &str) -> Result<Binding> {
        if RESERVED_NAMES.contains(&name) {
            return Err(Error::new(format!("`with` cannot bind `{name}`, which is reserved")));
        }
        self.binding_written(stage, text)?.ok_or_else(|| {
            let leaves = crate::params::dotted_names(&self.params);
            let names = self.input_names().chain(leaves.iter().map(String::as_str));
            Error::new(format!("`{text}` is no source, stage, member or param")).suggest(text, "names", names)
        })
    }

    pub fn inputs_of(&self, binding: &Binding) -> Vec<Input> {
        match binding {
            Binding::Input(input, _) => vec![*input],
            Binding::Members(id) => self.inputs_made_by(*id),
            Binding::Param(_) | Binding::Axis => Vec::new(),
        }
    }

    /// Makes a stage depend on what its code takes by a name. `entries` lead to what it takes of a map, if not all.
    pub(crate) fn take(
        &self,
        inferred: &mut Inferred,
        name: &str,
        binding: Binding,
        entries: Option<&BTreeSet<Vec<String>>>,
    ) {
        for input in self.inputs_of(&binding) {
            inferred.inputs.insert(input);
            inferred.doubtful_inputs.remove(&input);
            // Of several outs, those that a run leaves alone do not count.
            if !matches!(binding, Binding::Members(_)) {
                inferred.named_inputs.insert(input);
            }
        }
        match (&binding, entries) {
            (Binding::Param(path), None) => inferred.use_param(path),
            (Binding::Param(path), Some(entries)) => {
                if let Some(name) = path.first() {
                    inferred.params.entry(name.clone()).or_default();
                }
                entries.iter().for_each(|keys| inferred.use_param(&[&path[..], keys].concat()));
            }
            _ => {}
        }
        inferred.names.insert(name.to_owned(), binding);
    }
}
