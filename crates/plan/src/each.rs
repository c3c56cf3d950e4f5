//! A stage's `each` and `window`: its axes, and where their values come from.

use ckb_model::{Value, value_at};

use crate::spec::{StageSpec, check_name};
use crate::{Binding, Error, FileSet, Input, Pipeline, Result, SourceId, Stage};

/// A name with a piece for each of its values.
#[derive(Clone, Debug)]
pub struct Axis {
    pub name: String,
    pub from: ValuesFrom,
}

/// Where an axis gets its values.
#[derive(Clone, Debug, PartialEq)]
pub enum ValuesFrom {
    /// The inputs that have the axis, which must all have the same values.
    Inputs,
    /// This input: by its own axis of that name, its `name=value` folders, or else its column. Other inputs may have more values.
    Input(Input),
    /// A list param.
    Param(Vec<String>),
}

/// The values of an input that a piece gets, back from its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Window {
    /// Its date and those before, this many in all.
    Days(usize),
    /// Of the values that exist.
    Count(usize),
}

impl Window {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        match (number.parse::<u32>().map(|number| number as usize), unit.trim()) {
            (Ok(count @ 1..), "") => Ok(Self::Count(count)),
            (Ok(days @ 1..), "d" | "day" | "days") => Ok(Self::Days(days)),
            (Ok(weeks @ 1..), "week" | "weeks") => Ok(Self::Days(7 * weeks)),
            _ => {
                Err(Error::new(format!("`{text}` is no window"))
                    .hint("write `7 days`, or a count of values such as `3`"))
            }
        }
    }
}

impl Stage {
    pub fn axes(&self) -> Vec<&str> {
        self.declared.each.iter().map(|axis| axis.name.as_str()).collect()
    }

    pub fn has_pieces(&self) -> bool {
        !self.declared.each.is_empty()
    }

    pub fn has_axis(&self, name: &str) -> bool {
        self.declared.each.iter().any(|axis| axis.name == name)
    }

    /// Whether the param or leaf at `path` decides which pieces it has.
    pub fn has_axis_from(&self, path: &[String]) -> bool {
        self.declared.each.iter().any(|axis| matches!(&axis.from, ValuesFrom::Param(own) if crate::overlap(own, path)))
    }
}

/// With only their names known, which is all that other stages need.
pub(crate) fn axes_named(spec: &StageSpec) -> Result<Vec<Axis>> {
    let mut axes: Vec<Axis> = Vec::new();
    for (name, _) in &spec.each {
        check_name(name, "an axis")?;
        if ckb_model::RESERVED_NAMES.contains(&name.as_str())
            || axes.iter().any(|axis| axis.name.eq_ignore_ascii_case(name))
        {
            return Err(Error::new(format!("`each` has `{name}` twice, or that name is reserved")));
        }
        axes.push(Axis { name: name.clone(), from: ValuesFrom::Inputs });
    }
    Ok(axes)
}

impl Pipeline {
    /// Those that the pipeline shows. A source may also turn out to have `name=value` folders.
    pub fn axes_of(&self, input: Input) -> Vec<&str> {
        match input {
            Input::Source(id) => self[id].pattern.as_ref().map(|pattern| pattern.axes()).unwrap_or_default(),
            Input::Stage(id) | Input::Member(id, _) => self[id].axes(),
        }
    }

    /// Call it once the code has been analysed. What gives values becomes an input, if it is none yet.
    pub(crate) fn settle_axes(&self, spec: &StageSpec, stage: &mut Stage) -> Result<()> {
        for (position, (name, given)) in spec.each.iter().enumerate() {
            let from = match given {
                Some(text) => self.values_named(stage, name, text),
                None => self.values_of_bare(stage, name),
            };
            let from = from.map_err(|error| self.blame(&["stages", &spec.name, "each", name], error))?;
            if let ValuesFrom::Input(input) = from {
                if stage.inferred.inputs.insert(input) {
                    stage.inferred.only_for_values.insert(input);
                }
                stage.inferred.doubtful_inputs.remove(&input);
            }
            stage.declared.each[position].from = from;
        }
        for (text, window) in &spec.windows {
            let inputs = self
                .windowed(stage, text)
                .map_err(|error| self.blame(&["stages", &spec.name, "window", text], error))?;
            stage.declared.windows.extend(inputs.into_iter().map(|input| (input, *window)));
        }
        Ok(())
    }

    fn values_named(&self, stage: &Stage, axis: &str, text: &str) -> Result<ValuesFrom> {
        let binding = match stage.declared.with.get(text) {
            Some(binding) => binding.clone(),
            None => self.bind(stage, axis, text)?,
        };
        match binding {
            Binding::Param(path) if matches!(value_at(&self.params, &path), Some(Value::List(_))) => {
                Ok(ValuesFrom::Param(path))
            }
            Binding::Param(_) | Binding::Axis => Err(Error::new(format!("the param `{text}` is no list"))),
            Binding::Input(input, None) => Ok(ValuesFrom::Input(input)),
            Binding::Members(id) if self[id].has_axis(axis) => Ok(ValuesFrom::Input(Input::Member(id, 0))),
            Binding::Input(..) | Binding::Members(_) => Err(Error::new(format!("`{text}` is not a table of its own"))
                .hint("name a source, a stage with one out, or one of several outs")),
        }
    }

    fn values_of_bare(&self, stage: &Stage, axis: &str) -> Result<ValuesFrom> {
        let inputs = &stage.inferred.inputs;
        let sources = Vec::from_iter(
            (0..self.sources.len())
                .map(|id| Input::Source(SourceId(id)))
                .filter(|input| self.axes_of(*input).contains(&axis)),
        );
        let may_have_folders = |input: &Input| match input {
            Input::Source(id) => match &self[*id].files {
                FileSet::Path(path) => self[*id].url.is_some() || !self.root.join(path).is_file(),
                FileSet::Glob(_) => self[*id].pattern.is_none(),
            },
            _ => false,
        };
        if inputs.iter().any(|input| self.axes_of(*input).contains(&axis)) {
            Ok(ValuesFrom::Inputs)
        } else if matches!(self.params.get(axis), Some(Value::List(_))) {
            Ok(ValuesFrom::Param(vec![axis.to_owned()]))
        } else if inputs.iter().any(may_have_folders) {
            Ok(ValuesFrom::Inputs)
        } else if let [only] = sources[..] {
            Ok(ValuesFrom::Input(only))
        } else {
            Err(self.no_values(stage, axis))
        }
    }

    pub fn no_values(&self, stage: &Stage, axis: &str) -> Error {
        let known = stage.inferred.inputs.iter().flat_map(|input| self.axes_of(*input));
        let table = stage.inferred.inputs.first().map_or("TABLE", |input| self.name_of(*input));
        let hint = match ckb_model::nearest(axis, known) {
            Some(near) => format!("did you mean `{near}`?"),
            None => {
                format!("say where its values come from: a column, as in `each: {{{axis}: {table}}}`, or a list param")
            }
        };
        Error::new(format!("no input of stage `{}` has the axis `{axis}`", stage.name)).hint(hint)
    }

    fn windowed(&self, stage: &Stage, text: &str) -> Result<Vec<Input>> {
        let binding = stage.declared.with.get(text).cloned().or(self.binding_written(stage, text)?);
        let mut inputs = binding.map(|binding| self.inputs_of(&binding)).unwrap_or_default();
        inputs.retain(|input| stage.inferred.inputs.contains(input));
        if inputs.is_empty() {
            let names = stage.inferred.inputs.iter().map(|input| self.name_of(*input));
            return Err(Error::new(format!("`window` names `{text}`, which is no input of stage `{}`", stage.name))
                .suggest(text, "inputs", names));
        }
        Ok(inputs)
    }
}
