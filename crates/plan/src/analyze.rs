//! From a stage as it is written to one whose code has been analysed.

use std::collections::BTreeMap;
use std::sync::Arc;

use ckb_analysis::mention::Findings;
use ckb_analysis::shell;
use ckb_model::spark_setting;

use crate::infer::Inference;
use crate::params::known_path;
use crate::python::Python;
use crate::spec::{Kind, OutSpec, StageSpec};
use crate::{
    Action, Binding, Declared, Error, Ignored, Inferred, Meaning, Pipeline, PythonCall, Result, Stage, StageId,
    spark_defaults,
};

impl Pipeline {
    pub(crate) fn analyze(
        &self,
        id: StageId,
        spec: StageSpec,
        ignore: &[String],
        python: &mut Python,
    ) -> Result<Stage> {
        let blame = |key: &str, error: Error| self.blame(&["stages", &spec.name, key], error);
        let mut stage = Stage {
            name: spec.name.clone(),
            action: Action::default(),
            checks: Vec::new(),
            declared: self.declared(id, &spec, ignore)?,
            inferred: Inferred {
                env: spec.env.iter().cloned().collect(),
                uses_spark: spec.on_spark,
                ..Inferred::default()
            },
        };
        for path in stage.declared.params.iter().flatten() {
            stage.inferred.use_param(path);
        }
        let place = ["stages", &spec.name, spec.kind.key()];
        let mut findings = Findings::default();
        match spec.kind {
            Kind::Sql => self
                .analyze_sql(&spec.code, spec.dialect.unwrap_or(self.dialect), &mut stage)
                .map_err(|error| self.documents.with(&place).blame_within(&place, error))?,
            Kind::Python => {
                let call = python
                    .analyze_call(self.scope(&stage), &spec.code, &mut findings)
                    .map_err(|error| self.blame(&place, error))?;
                self.take_arguments(&spec, &call, &findings, &mut stage)?;
                stage.action = Action::Python(Box::new(call));
                if stage.sees_out() && !spec.returns.is_empty() {
                    let error =
                        Error::new(format!("stage `{}` has `returns`, and its function takes `out`", spec.name));
                    return Err(blame(
                        "returns",
                        error.hint("a function that writes its files lists them under `out`"),
                    ));
                }
                stage.outs().try_for_each(|out| out.check_returned()).map_err(|error| blame("out", error))?;
            }
            Kind::Run => {
                stage.inferred.code.push(("command".to_owned(), shell::analyze(&spec.code, None, &mut findings)));
                stage.action = Action::Run { command: spec.code.clone() };
                // A script in a language that ckb does not parse may read them.
                findings.variables.extend(stage.declared.with.keys().cloned());
                findings.variables.extend(stage.axes().into_iter().map(str::to_owned));
            }
        }
        stage.inferred.uses_spark |= findings.uses_spark;
        if stage.inferred.uses_spark || spec.kind == Kind::Python {
            stage.inferred.problem = python.require(self, stage.inferred.uses_spark, &mut findings).err();
        }
        if stage.inferred.uses_spark {
            stage.inferred.runtime.extend(self.spark_settings(python));
        }
        let mut inference = Inference { pipeline: self, python, id, stage: &mut stage, findings };
        for entry in &spec.uses {
            inference.declare(entry).map_err(|error| blame("uses", error))?;
        }
        inference.finish().map_err(|error| self.blame(&place, error))?;
        self.settle_axes(&spec, &mut stage)?;
        if let Some(name) = stage.declared.with.keys().find(|name| !stage.inferred.names.contains_key(*name)) {
            let error =
                Error::new(format!("`with` binds `{name}`, which the code of stage `{}` does not take", spec.name));
            let error = error.suggest(name, "names that it takes", stage.inferred.names.keys().map(String::as_str));
            return Err(self.blame(&["stages", &spec.name, "with", name], error));
        }
        Ok(stage)
    }

    fn declared(&self, id: StageId, spec: &StageSpec, ignore: &[String]) -> Result<Declared> {
        let blame = |key: &str, error: Error| self.blame(&["stages", &spec.name, key], error);
        let ignored =
            Ignored::new(&self.root, ignore.iter().chain(&spec.ignore)).map_err(|error| blame("ignore", error))?;
        let mut with = BTreeMap::new();
        for (name, text) in &spec.with {
            let binding = self.bind(&self[id], name, text);
            with.insert(
                name.clone(),
                binding.map_err(|error| self.blame(&["stages", &spec.name, "with", name], error))?,
            );
        }
        let listed =
            spec.params.as_ref().map(|names| names.iter().map(|name| known_path(&self.params, name)).collect());
        Ok(Declared {
            params: listed.transpose().map_err(|error| blame("params", error))?,
            out: self[id].declared.out.clone(),
            members: self[id].declared.members.clone(),
            has_out_variables: matches!(spec.out, OutSpec::Map(_)),
            with,
            each: self[id].declared.each.clone(),
            windows: BTreeMap::new(),
            uses: spec.uses.clone(),
            columns: BTreeMap::new(),
            tools: spec.tools.clone(),
            always: spec.always,
            cpus: spec.cpus,
            in_project: spec.in_project,
            is_unwatched: spec.is_unwatched,
            ignored: Arc::new(ignored),
            state: self.declared_state(spec).map_err(|error| blame("state", error))?,
        })
    }

    fn take_arguments(
        &self,
        spec: &StageSpec,
        call: &PythonCall,
        findings: &Findings,
        stage: &mut Stage,
    ) -> Result<()> {
        for argument in &call.arguments {
            if let Some(binding) = self.scope(stage).binding(&argument.name) {
                self.take(&mut stage.inferred, &argument.name, binding, findings.param_entries.get(&argument.name));
            }
        }
        let inputs = call.arguments.iter().filter(|argument| argument.meaning == Meaning::Input);
        for (name, columns) in &spec.columns {
            let blame = |error| self.blame(&["stages", &spec.name, "columns", name], error);
            let input = match stage.inferred.names.get(name) {
                Some(Binding::Input(input, None)) => *input,
                Some(Binding::Input(..) | Binding::Members(_)) => {
                    return Err(blame(Error::new(format!(
                        "`columns` names `{name}`, which is not a whole table of its own"
                    ))));
                }
                _ => {
                    let error = Error::new(format!("`columns` names `{name}`, which is no input of {}", call.entry));
                    return Err(blame(error.suggest(name, "inputs", inputs.map(|argument| argument.name.as_str()))));
                }
            };
            let mut others = stage.inferred.names.iter().filter(|(_, other)| self.inputs_of(other).contains(&input));
            if let Some((other, _)) = others.find(|(other, _)| spec.columns.get(*other) != Some(columns)) {
                return Err(blame(Error::new(format!(
                    "`{name}` and `{other}` are one input, so they must have the same `columns`"
                ))));
            }
            stage.declared.columns.insert(self.name_of(input).to_owned(), columns.clone());
        }
        Ok(())
    }

    /// The settings that can change a Spark stage's result, as its key holds them.
    fn spark_settings(&self, python: &mut Python) -> Vec<(String, String)> {
        let mut settings = match python.pyspark_folder(self) {
            // A Connect server was started with defaults of its own.
            Some(package) if self.spark.remote.is_none() => spark_defaults::read(&self.root, &package),
            _ => BTreeMap::new(),
        };
        settings.extend(self.spark.conf.clone());
        settings.iter().filter_map(|(name, value)| spark_setting(name, value)).collect()
    }
}
