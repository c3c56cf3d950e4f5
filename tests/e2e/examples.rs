//! The folders in `examples/`. Those that use Spark are with the other Spark tests.

use serde_json::json;

use crate::project::Project;

#[track_caller]
pub fn assert_cheapest_shops(project: &Project, name: &str) {
    let expected = json!([
        {"prod_id": "prod_a", "shops": ["shop_1"], "min_price": 100},
        {"prod_id": "prod_b", "shops": ["shop_1", "shop_4"], "min_price": 200},
    ]);
    assert_eq!(project.ckb(&["show", name, "--json"]).ok().json(), expected);
}

#[test]
fn cheapest_shops() {
    let project = Project::example("cheapest-shops");
    project.build(&[]);
    assert_cheapest_shops(&project, "cheapest_shops");
}

#[test]
fn flights_agrees_with_pandas() {
    let project = Project::example("flights");
    project.build(&[]);
    let check = |late_minutes: i32, min_flights: i32| {
        project.python(&format!(
            "
            import pandas as pd
            flights, airlines = pd.read_csv('out/nyc/flights.csv'), pd.read_csv('out/nyc/airlines.csv')
            arrived = flights.dropna(subset='arr_delay').assign(late=lambda f: f.arr_delay > {late_minutes})
            summary = dict(flights=('late', 'size'), late_share=('late', 'mean'))
            routes = arrived.groupby(['dest', 'carrier'], as_index=False).agg(**summary).query('flights >= {min_flights}')
            best = routes.sort_values(['late_share', 'carrier']).drop_duplicates('dest').merge(airlines).rename(columns={{'name': 'airline'}})
            best = best.sort_values(['flights', 'dest'], ascending=[False, True], ignore_index=True)
            columns = ['dest', 'airline', 'flights', 'late_share']
            pd.testing.assert_frame_equal(pd.read_parquet('out/best_airlines.parquet')[columns], best[columns])
            pd.testing.assert_frame_equal(pd.read_parquet('out/by_month.parquet'), arrived.groupby('month', as_index=False).agg(**summary))
            print(len(flights))"
        ))
    };
    assert_eq!(check(15, 300), "336776\n");
    project.edit("ckb.yaml", "min_flights: 300", "min_flights: 1000");
    let stages = project.ckb(&["build", "--json"]).ok().stages();
    let ran: Vec<_> = stages.iter().filter(|stage| stage.contains(" ran ")).collect();
    assert_eq!(
        ran,
        ["most_punctual ran param min_flights: 300 -> 1000", "best_airlines ran input most_punctual changed"]
    );
    assert_eq!(check(15, 1000), "336776\n");
}

#[test]
fn delay_model_is_swept_three_ways() {
    let project = Project::example("delay-model");
    project.edit("model.py", "    train = ", "    RAN(fit)\n    train = ");
    assert_eq!(project.build(&[]), ["fit"]);
    assert!(fs_err::read(project.root.join("out/plot.png")).unwrap().starts_with(b"\x89PNG"));

    let lines = project.shell("./sweep.sh");
    assert_eq!(project.ran(), ["fit"; 3]);
    let output =
        project.ckb(&["sweep", "metrics", "--grid", "alpha=0.1,100,100000", "--grid", "degree=1,2", "--json"]).ok();
    assert_eq!(project.ran(), ["fit"; 3]);
    let metrics = &output.json()["points"][4]["metrics"];
    assert_eq!(lines.lines().last().unwrap(), format!("100000 {metrics}"));
    let plain = project.python(
        "
        import numpy as np, pandas as pd
        flights = pd.read_csv('out/nyc/flights.csv').dropna(subset='arr_delay')
        x = flights[['month', 'day', 'hour', 'minute', 'distance', 'sched_arr_time', 'dep_delay']].to_numpy(float)
        y, train = flights.arr_delay.to_numpy(), (flights.month < 11).to_numpy()
        x = (x - x[train].mean(0)) / x[train].std(0)
        weights = np.linalg.solve(x[train].T @ x[train] + 1e5 * np.eye(7), x[train].T @ y[train])
        print(np.sqrt(np.mean((x[~train] @ weights + y[train].mean() - y[~train]) ** 2)))",
    );
    assert!(
        (metrics["rmse"].as_f64().unwrap() - plain.trim().parse::<f64>().unwrap()).abs() < 1e-6,
        "{metrics} {plain}"
    );

    let tune = || project.python_with_ckb("import runpy; runpy.run_path('tune.py', run_name='__main__')");
    let best = tune();
    assert!(best.starts_with("Lowest RMSE: "), "{best}");
    assert_eq!(project.ran(), ["fit"; 5]);
    assert_eq!((tune(), project.ran()), (best, vec![]));
}

#[test]
fn plain_functions_give_what_they_give_when_called_by_hand() {
    let project = Project::example("plain-functions");
    let by_hand = project.python(
        "
        import sys, yaml, pandas as pd
        sys.path.insert(0, '.')
        import nodes
        params = yaml.safe_load(open('parameters.yml'))
        flats, districts = (nodes.tidy(pd.read_csv(f'data/{name}.csv'), params['cleaning'][name]) for name in ('flats', 'districts'))
        train, test = nodes.split_rows(nodes.join_on_district(flats, districts), params['model_options'])
        print(nodes.score(test, nodes.fit(train, params['model_options']))['r2'])",
    );
    assert_eq!(project.value("metrics")["r2"].to_string(), by_hand.trim_end());
    let swept = project.ckb(&["sweep", "metrics", "--grid", "model_options.alpha=10,100", "--json"]).ok().json();
    assert_eq!(swept["ran"], json!({"metrics": 2, "model": 2}));
}
