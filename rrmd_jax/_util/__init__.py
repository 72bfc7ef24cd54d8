"""Small tools for every room: users' arrays and functions, checks, trees and safe files."""
