// Command headers is a linter for what golangci-lint has no rule for: the header of an if or a switch may declare
// variables, and may do nothing else. Its arguments are Go files.
package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"log"
	"os"
)

func main() {
	files, status := token.NewFileSet(), 0
	for _, path := range os.Args[1:] {
		file, err := parser.ParseFile(files, path, nil, parser.SkipObjectResolution)
		if err != nil {
			log.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			if first := initOf(node); first != nil && !declares(first) {
				fmt.Printf("%s: give this statement its own line\n", files.Position(first.Pos()))
				status = 1
			}
		}
	}
	os.Exit(status)
}

func initOf(node ast.Node) ast.Stmt {
	switch node := node.(type) {
	case *ast.IfStmt:
		return node.Init
	case *ast.SwitchStmt:
		return node.Init
	case *ast.TypeSwitchStmt:
		return node.Init
	}
	return nil
}

func declares(statement ast.Stmt) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	return ok && assignment.Tok == token.DEFINE
}
