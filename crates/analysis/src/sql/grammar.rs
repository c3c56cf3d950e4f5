//! The parser's generic grammar, with lambdas, `DIV`, and Spark's quotes where the query is Spark's.

use std::any::TypeId;

use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgumentList, FunctionArguments, Ident, LambdaFunction,
    LambdaFunctionParameter, LambdaSyntax, OneOrManyWithParens,
};
use sqlparser::dialect::{Dialect as ParserDialect, GenericDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::Dialect;

/// Only among the arguments of these is `x -> y` a lambda. Anywhere else it reads a key of JSON.
const TAKE_LAMBDAS: [&str; 15] = [
    "transform",
    "filter",
    "exists",
    "forall",
    "apply",
    "aggregate",
    "reduce",
    "any_match",
    "list_transform",
    "array_transform",
    "list_apply",
    "list_filter",
    "array_filter",
    "list_any_match",
    "array_any_match",
];

#[derive(Debug)]
pub struct Grammar(pub Dialect);

/// The parser's own macro for this is behind a feature that DataFusion does not turn on.
macro_rules! as_generic {
    ($($flag:ident)*) => { $(fn $flag(&self) -> bool { GenericDialect.$flag() })* };
}

impl ParserDialect for Grammar {
    /// The parser asks by type whether a dialect is the generic one.
    fn dialect(&self) -> TypeId {
        TypeId::of::<GenericDialect>()
    }

    as_generic! {
        supports_unicode_string_literal supports_partition_by_after_order_by supports_array_join_syntax
        supports_group_by_expr supports_group_by_with_modifier supports_left_associative_joins_without_parens
        supports_connect_by supports_match_recognize supports_pipe_operator supports_window_function_null_treatment_arg
        supports_dictionary_syntax supports_window_clause_named_window_reference supports_select_wildcard_except
        support_map_literal_syntax allow_extract_custom allow_extract_single_quotes supports_extract_comma_syntax
        supports_parens_around_table_factor supports_values_as_table_factor supports_limit_comma
        supports_from_first_select supports_projection_trailing_commas supports_try_convert
        supports_bitwise_shift_operators supports_named_fn_args_with_assignment_operator supports_struct_literal
        supports_empty_projections supports_nested_comments supports_multiline_comment_hints
        supports_string_escape_constant supports_array_typedef_with_brackets supports_match_against
        supports_filter_during_aggregation supports_select_wildcard_exclude supports_data_type_signed_suffix
        supports_interval_options supports_quote_delimited_string supports_select_wildcard_replace
        supports_select_wildcard_ilike supports_select_wildcard_rename supports_prewhere supports_with_fill
        supports_limit_by supports_interpolate supports_settings supports_select_format supports_comment_optimizer_hint
        supports_comma_separated_trim supports_cte_without_as supports_select_item_multi_column_alias
        supports_xml_expressions supports_aliased_function_args
    }

    fn is_delimited_identifier_start(&self, c: char) -> bool {
        c == '`' || (c == '"' && self.0 != Dialect::Spark)
    }

    fn is_identifier_start(&self, c: char) -> bool {
        GenericDialect.is_identifier_start(c)
    }

    fn is_identifier_part(&self, c: char) -> bool {
        GenericDialect.is_identifier_part(c)
    }

    fn supports_string_literal_backslash_escape(&self) -> bool {
        self.0 == Dialect::Spark
    }

    fn supports_bang_not_operator(&self) -> bool {
        self.0 == Dialect::Spark
    }

    fn supports_map_literal_with_angle_brackets(&self) -> bool {
        self.0 == Dialect::Spark
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        let precedence = match parser.peek_token_ref().token {
            // `meta ->> 'via' = 'web'` compares what the arrow gives.
            Token::Arrow | Token::LongArrow => Precedence::AtTz,
            Token::StringConcat if self.0 == Dialect::Spark => Precedence::PlusMinus,
            _ => return None,
        };
        Some(Ok(self.prec_value(precedence)))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        let [name, next] = parser.peek_tokens_ref();
        let Token::Word(name) = &name.token else { return None };
        let takes_lambda =
            next.token == Token::LParen && TAKE_LAMBDAS.iter().any(|known| name.value.eq_ignore_ascii_case(known));
        (takes_lambda && has_lambda(parser)).then(|| call_with_lambdas(parser))
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        let quotient = |right| Expr::BinaryOp {
            left: Box::new(left.clone()),
            op: BinaryOperator::MyIntegerDivide,
            right: Box::new(right),
        };
        parser.parse_keyword(Keyword::DIV).then(|| parser.parse_subexpr(precedence).map(quotient))
    }
}

/// For a parser that stands before the name of a call. `EXISTS (SELECT ...)` has no lambda.
fn has_lambda(parser: &Parser) -> bool {
    let (mut depth, mut has_comma) = (0, false);
    for index in parser.index().. {
        match &parser.token_at(index).token {
            Token::LParen => depth += 1,
            Token::RParen if depth > 1 => depth -= 1,
            Token::RParen | Token::EOF => break,
            Token::Word(word) if depth == 1 && word.keyword == Keyword::SELECT => break,
            Token::Comma if depth == 1 => has_comma = true,
            Token::Arrow | Token::Colon if depth == 1 && has_comma => return true,
            _ => {}
        }
    }
    false
}

fn call_with_lambdas(parser: &mut Parser) -> Result<Expr, ParserError> {
    let name = parser.parse_identifier()?;
    parser.expect_token(&Token::LParen)?;
    let mut arguments = vec![parser.parse_expr()?];
    while parser.consume_token(&Token::Comma) {
        arguments.push(match parser.maybe_parse(lambda_parameters)? {
            Some(params) => Expr::Lambda(LambdaFunction {
                params,
                body: Box::new(parser.parse_expr()?),
                syntax: LambdaSyntax::Arrow,
            }),
            None => parser.parse_expr()?,
        });
    }
    parser.expect_token(&Token::RParen)?;
    Ok(call(&name.value, arguments))
}

/// A call with nothing but its arguments.
pub fn call(name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    let args = arguments.into_iter().map(|value| FunctionArg::Unnamed(value.into())).collect();
    Expr::Function(Function {
        name: Ident::new(name).into(),
        args: FunctionArguments::List(FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() }),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// Reads `x ->`, `(x, i) ->` or `lambda x:`.
fn lambda_parameters(parser: &mut Parser) -> Result<OneOrManyWithParens<LambdaFunctionParameter>, ParserError> {
    let parameter =
        |parser: &mut Parser| Ok(LambdaFunctionParameter { name: parser.parse_identifier()?, data_type: None });
    let has_keyword = parser.parse_keyword(Keyword::LAMBDA);
    let has_parentheses = parser.consume_token(&Token::LParen);
    let mut all = if has_keyword || has_parentheses {
        parser.parse_comma_separated(parameter)?
    } else {
        vec![parameter(parser)?]
    };
    if has_parentheses {
        parser.expect_token(&Token::RParen)?;
    }
    parser.expect_token(if has_keyword { &Token::Colon } else { &Token::Arrow })?;
    Ok(if all.len() == 1 { OneOrManyWithParens::One(all.remove(0)) } else { OneOrManyWithParens::Many(all) })
}
