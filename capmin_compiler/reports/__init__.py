"""Descriptions, figures and pages made from lowered models and studies."""
