//! The graph as SVG, from left to right.

use std::collections::HashMap;

use maud::{Markup, html};

use crate::views::outline::Node;

const LETTER: usize = 8;
const HEIGHT: usize = 30;
const ROW: usize = 46;
const GAP: usize = 44;

/// `nodes` has each after its inputs.
pub fn render(nodes: &[Node]) -> Markup {
    let index: HashMap<&str, usize> = nodes.iter().enumerate().map(|(at, node)| (node.name, at)).collect();
    let inputs = |at: usize| nodes[at].inputs.iter().filter_map(|name| index.get(name).copied());
    let mut column_of = vec![0; nodes.len()];
    for at in 0..nodes.len() {
        column_of[at] = inputs(at).map(|input| column_of[input] + 1).max().unwrap_or(0);
    }
    let mut columns = vec![Vec::new(); column_of.iter().max().map_or(0, |last| last + 1)];
    (0..nodes.len()).for_each(|at| columns[column_of[at]].push(at));
    // The left edge, the top and the width of each box. One lies as near the middle of its inputs as there is room.
    let (mut boxes, mut left) = (vec![(0, 0, 0); nodes.len()], 2);
    for column in &mut columns {
        let middle = |at: usize, boxes: &[(usize, usize, usize)]| {
            inputs(at).map(|input| boxes[input].1).sum::<usize>() / inputs(at).count().max(1)
        };
        column.sort_by_key(|at| middle(*at, &boxes));
        let (width, mut top) =
            (column.iter().map(|at| nodes[*at].name.len()).max().unwrap_or(0) * LETTER + 24, ROW / 2);
        for at in column {
            top = top.max(middle(*at, &boxes) / ROW * ROW + ROW / 2);
            (boxes[*at], top) = ((left, top, width), top + ROW);
        }
        left += width + GAP;
    }
    let height = boxes.iter().map(|(_, top, _)| top + ROW).max().unwrap_or(0);
    let curve = |from: usize, to: usize| {
        let ((x, y, width), (end_x, end_y, _)) = (boxes[from], boxes[to]);
        let (x, y, end_y, bend) = (x + width, y + HEIGHT / 2, end_y + HEIGHT / 2, GAP / 2);
        if column_of[to] == column_of[from] + 1 {
            return format!("M{x},{y} C{},{y} {},{end_y} {end_x},{end_y}", x + bend, end_x - bend);
        }
        // A longer edge runs in the lane between two rows, and so behind no box.
        let lane = if end_y > y { y + ROW / 2 } else { y - ROW / 2 };
        let (out, back) = (x + GAP, end_x - GAP);
        format!(
            "M{x},{y} C{0},{y} {0},{lane} {out},{lane} H{back} C{1},{lane} {1},{end_y} {end_x},{end_y}",
            x + bend,
            end_x - bend
        )
    };
    html! {
        svg.graph role="img" aria-label="The pipeline" width=(left) height=(height) {
            marker id="arrow" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" orient="auto" { path d="M0,0 L8,4 L0,8 z" {} }
            @for to in 0..nodes.len() { @for from in inputs(to) { path.edge d=(curve(from, to)) marker-end="url(#arrow)" {} } }
            @for (node, (x, y, width)) in nodes.iter().zip(&boxes) {
                a.(node.class()) href=[node.status.map(|_| format!("#stage-{}", node.name))] {
                    title { (node.class()) " " (node.reasons.join(", ")) }
                    rect x=(x) y=(y) width=(width) height=(HEIGHT) rx=(if node.status.is_some() { 5 } else { 15 }) {}
                    text x=(x + width / 2) y=(y + HEIGHT / 2 + 4) { (node.name) }
                }
            }
        }
    }
}
